"""A method running in a child process, so that the application neither freezes nor crashes with it."""

from __future__ import annotations

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from atlasfusion.errors import AtlasFusionError, InputError
from atlasfusion.runtime.clock import time_left
from atlasfusion.runtime.own_packages import package_variables
from atlasfusion.runtime.system import interpreter, worker_environment

_BAD_INPUT = 2


class Worker:
    """It talks through files that are polled, so no pipe can fill up and no thread is needed."""

    def __init__(self, function: str, arguments: dict[str, Any], folder: Path) -> None:
        self.fraction, self.step = 0.0, "Starting"
        self.remarks: list[str] = []
        self._events, self._log = folder / "events.jsonl", folder / "log.txt"
        self._read, self._error, self._started = 0, "", time.monotonic()
        request = folder / "request.json"
        request.write_text(json.dumps({"function": function, "arguments": arguments}, default=_plain), "ascii")
        self._events.touch()
        variables = {**os.environ, **package_variables()}
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                [
                    interpreter(),
                    "-P",
                    "-X",
                    "faulthandler",
                    "-m",
                    "atlasfusion.commands.request",
                    request,
                    self._events,
                ],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                # Its own temporary files then go with ours, even when it is killed.
                env={**variables, **worker_environment(variables), "TMPDIR": str(folder)},
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def status(self) -> str:
        return ", ".join(filter(None, [self.step, time_left(self.fraction, time.monotonic() - self._started)]))

    @property
    def log(self) -> str:
        return self._log.read_text("utf-8", errors="replace")[-20000:]

    def poll(self) -> bool:
        """Take in the latest progress, and say whether the work is done. Raises if it failed."""
        code = self._process.poll()
        with self._events.open("rb") as file:
            file.seek(self._read)
            text = file.read().rpartition(b"\n")
        self._read += len(text[0] + text[1])
        for event in map(json.loads, text[0].splitlines()):
            self.fraction, self.step = event.get("fraction", self.fraction), event.get("step", self.step)
            self._error, self.remarks = event.get("error", self._error), event.get("remarks", self.remarks)
        if code:
            raise (InputError if code == _BAD_INPUT and self._error else AtlasFusionError)(self._error or _crash(code))
        return code is not None

    def stop(self) -> None:
        """End the process and its children, at once."""
        if sys.platform == "win32":
            if self._process.poll() is None:
                command = ["taskkill", "/T", "/F", "/PID", str(self.pid)]
                subprocess.run(command, capture_output=True, creationflags=subprocess.CREATE_NO_WINDOW, check=False)
        else:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid, signal.SIGKILL)
        self._process.wait()
        if self._process.stdin:
            self._process.stdin.close()


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else os.fspath(value)


def _crash(code: int) -> str:
    if code == -9:  # SIGKILL, which is how the system ends a process when memory is full
        return "The system ended the computation, probably for lack of memory. Try the preset Fast, or fewer threads."
    return f"The computation crashed (exit code {code}). Your scene is unchanged. The log may say why."
