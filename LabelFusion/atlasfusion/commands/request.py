"""The child process of a Slicer panel: run one function, and report in lines of JSON."""

from __future__ import annotations

import _thread
import json
import os
import pkgutil
import signal
import sys
import threading
from pathlib import Path

from ..io.paths import remove_folder
from .main import public_function
from .outcome import DONE, run_command


def serve(request: Path, events: Path) -> int:
    call = json.loads(request.read_bytes())
    if "exclusions" in call["arguments"]:  # JSON keys are always text
        call["arguments"]["exclusions"] = {int(value): path for value, path in call["arguments"]["exclusions"].items()}
    with events.open("a", encoding="ascii", buffering=1) as file:

        def emit(**event: object) -> None:
            file.write(json.dumps(event) + "\n")

        def progress(fraction: float, step: str) -> None:
            emit(fraction=fraction, step=step)

        def command() -> int:
            name = call["function"]  # what serves only the panels is named as "package.module:function"
            function = pkgutil.resolve_name(name) if ":" in name else public_function(name)
            result = function(**call["arguments"], progress=progress)
            emit(remarks=[*getattr(result, "warnings", []), *getattr(result, "notes", [])])
            return DONE

        return run_command(command, lambda message: emit(error=message))


def _stop_with_parent(orphaned: threading.Event) -> None:
    """Wait until Slicer ends, even by a crash."""
    if sys.platform == "win32":  # there, a pending read of stdin can hang the loading of extension modules
        import _winapi

        _winapi.WaitForSingleObject(_winapi.OpenProcess(_winapi.SYNCHRONIZE, False, os.getppid()), _winapi.INFINITE)
    else:
        os.read(0, 1)  # the parent holds it open
    orphaned.set()
    _thread.interrupt_main()


def main(request: Path, events: Path) -> int:
    orphaned = threading.Event()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # Slicer may have been started with it ignored
    threading.Thread(target=_stop_with_parent, args=[orphaned], daemon=True).start()
    try:
        return serve(request, events)
    finally:
        if orphaned.is_set():  # nobody else is left to remove the copies of the scans
            remove_folder(request.parent)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), Path(sys.argv[2])))
