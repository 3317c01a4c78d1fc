"""A method running in a child process, so that the application neither freezes nor crashes with it."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

from atlasfusion.errors import AtlasFusionError, InputError
from atlasfusion.runtime.clock import Countdown

from .worker_process import STANDBY, WorkerProcess

_BAD_INPUT = 2


class Worker:
    """One call, in the process that stands by or else in a new one."""

    def __init__(self, function: str, arguments: dict[str, Any], folder: Path) -> None:
        self.fraction, self.step = 0.0, "Starting"
        self.remarks: list[str] = []
        self._events = folder / "events.jsonl"
        self._events.touch()
        self._read, self._error, self._done = 0, "", False
        self._countdown = Countdown()
        call = {"function": function, "arguments": arguments, "events": self._events}
        self._request = json.dumps(call, default=_plain)
        waiting = STANDBY.take()
        self._has_waited = waiting is not None
        self.process = waiting or WorkerProcess(self._request)
        if waiting:
            waiting.send(self._request)

    @property
    def status(self) -> str:
        return ", ".join(filter(None, [self.step, self._countdown.time_left()]))

    @property
    def log(self) -> str:
        return self.process.log

    def poll(self) -> bool:
        """Take in the latest progress, and say whether the work is done. Raises if it failed."""
        code = self.process.exit_code
        self._take_events()
        if self._done or code is None:
            return self._done
        if self._has_waited and not self._read:  # it ended before it began with this call
            self.process.stop()
            self.process, self._has_waited = WorkerProcess(self._request), False
            return False
        raise (InputError if code == _BAD_INPUT and self._error else AtlasFusionError)(self._error or _crash(code))

    def _take_events(self) -> None:
        with self._events.open("rb") as file:
            file.seek(self._read)
            text = file.read().rpartition(b"\n")
        self._read += len(text[0] + text[1])
        for event in map(json.loads, text[0].splitlines()):
            if "step" in event:
                self.fraction, self.step = event["fraction"], event["step"]
                self._countdown.note(self.fraction, self.step)
            self._error = event.get("error", self._error)
            self.remarks = event.get("remarks", self.remarks)
            self._done = event.get("done", self._done)

    def close(self, scene: Any = None) -> None:
        """Keep the process for the next call if this one ended well. Otherwise end it, at once."""
        if self._done and self.process.exit_code is None:
            STANDBY.keep(self.process, scene)
        else:
            self.process.stop()


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else os.fspath(value)


def _crash(code: int) -> str:
    if code == -9:  # SIGKILL, which is how the system ends a process when memory is full
        return "The system ended the computation, probably for lack of memory. Try the preset Fast, or fewer threads."
    return f"The computation crashed (exit code {code}). Your scene is unchanged. The log may say why."
