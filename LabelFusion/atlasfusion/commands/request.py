"""The child process of the Slicer panels: run one function after another, and report in lines of JSON.

It is given the name of a file, and waits for each request to appear there. It ends after a failure, after
`IDLE_SECONDS` without a request, and with Slicer.
"""

from __future__ import annotations

import _thread
import contextlib
import gc
import importlib
import json
import os
import pkgutil
import signal
import sys
import threading
import time
from pathlib import Path
from typing import Any

from ..io.paths import remove, remove_folder
from ..pipeline.session import keeping_between_runs
from ..runtime.compiling import compiling_ahead, showing_compilation
from ..runtime.kernels import numba_works
from ..runtime.spill import release_pages
from .console import DONE, run_command
from .main import public_function

IDLE_SECONDS = 300.0
_POLL_SECONDS = 0.02


def serve(call: dict[str, Any]) -> int:
    """Run one function. The first event says that it has begun, and the last that it ended well, or why not."""
    if "exclusions" in call["arguments"]:  # JSON keys are always text
        call["arguments"]["exclusions"] = {int(value): path for value, path in call["arguments"]["exclusions"].items()}
    with Path(call["events"]).open("a", encoding="ascii", buffering=1) as file:

        def emit(**event: object) -> None:
            file.write(json.dumps(event) + "\n")

        def command() -> int:
            name = call["function"]  # what serves only the panels is named as "package.module:function"
            function = pkgutil.resolve_name(name) if ":" in name else public_function(name)
            with showing_compilation(lambda fraction, step: emit(fraction=fraction, step=step)) as progress:
                result = function(**call["arguments"], progress=progress)
            sys.stdout.flush()
            emit(done=True, remarks=[*getattr(result, "warnings", []), *getattr(result, "notes", [])])
            return DONE

        emit(begun=True)
        return run_command(command, lambda message: emit(error=message))


def _next_call(request: Path) -> dict[str, Any] | None:
    """Wait for a request, and take it. Return None if none comes in time."""
    deadline = time.monotonic() + IDLE_SECONDS
    while not request.exists():
        if time.monotonic() > deadline:
            return None
        time.sleep(_POLL_SECONDS)
    call = json.loads(request.read_bytes())
    remove(request)
    return call


def _installed() -> list[list[str]]:
    """List the packages on the search path, whose folders are named by version."""
    return [sorted(path.name for path in Path(folder).glob("*.dist-info")) for folder in sys.path]


def _stop_with_parent(orphaned: threading.Event) -> None:
    """Wait until Slicer ends, even by a crash, and then interrupt the work."""
    if sys.platform == "win32":  # there, a pending read of stdin can hang the loading of extension modules
        import _winapi

        _winapi.WaitForSingleObject(_winapi.OpenProcess(_winapi.SYNCHRONIZE, False, os.getppid()), _winapi.INFINITE)
    else:
        os.read(0, 1)  # the parent holds it open
    orphaned.set()
    _thread.interrupt_main()


def main(request: Path) -> int:
    """Serve requests until one fails or none comes, and return the exit code."""
    orphaned, call, packages = threading.Event(), None, _installed()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # Slicer may have been started with it ignored
    try:
        threading.Thread(target=_stop_with_parent, args=[orphaned], daemon=True).start()
        with keeping_between_runs(), contextlib.ExitStack() as closing:
            if not request.exists():  # the user is still choosing
                closing.enter_context(compiling_ahead(for_this_run=False))
                importlib.import_module("atlasfusion.methods.segment")
                numba_works()
            # With other packages it leaves the call to a new process, since it cannot import them again.
            while (call := _next_call(request)) and _installed() == packages:
                if code := serve(call):
                    return code
                gc.collect()
                release_pages()
        remove_folder(request.parent)
        return DONE
    finally:
        if orphaned.is_set():  # nobody else is left to remove the copies of the scans
            call = json.loads(request.read_bytes()) if request.exists() else call
            if call:
                remove_folder(Path(call["events"]).parent)
            remove_folder(request.parent)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
