"""The child process of a Slicer panel: run one public function, and report in lines of JSON."""

from __future__ import annotations

import _thread
import json
import os
import signal
import sys
import threading
from pathlib import Path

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
            public_function(call["function"])(**call["arguments"], progress=progress)
            return DONE

        return run_command(command, lambda message: emit(error=message))


def _stop_with_parent() -> None:
    """The parent holds our stdin open, and so it ends when Slicer does, even by a crash."""
    os.read(0, 1)
    _thread.interrupt_main(signal.SIGTERM)


if __name__ == "__main__":
    if sys.platform != "win32":  # there, a pending read of stdin can hang the loading of extension modules
        threading.Thread(target=_stop_with_parent, daemon=True).start()
    sys.exit(serve(Path(sys.argv[1]), Path(sys.argv[2])))
