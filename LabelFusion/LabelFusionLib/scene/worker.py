"""The child process that does the work, so that the application neither freezes nor crashes with it.

One is kept between runs, with what it has imported, read and registered.
"""

from __future__ import annotations

import atexit
import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from atlasfusion.errors import AtlasFusionError, InputError
from atlasfusion.io.paths import remove_folder, write_text
from atlasfusion.runtime.clock import Countdown
from atlasfusion.runtime.own_packages import package_variables
from atlasfusion.runtime.system import interpreter, worker_environment

_LOG_BYTES = 20_000
_BAD_INPUT = 2


class WorkerProcess:
    """It talks through files that are polled, so no pipe can fill up and no thread is needed."""

    def __init__(self, request: str = "") -> None:
        """Without a first request, it uses the wait to get ready."""
        self.folder = Path(tempfile.mkdtemp(prefix="atlasfusion-"))
        self._request, self._log = self.folder / "request.json", self.folder / "log.txt"
        self._surroundings = Path.cwd(), _variables()
        self._log.touch()
        self._log_start = 0
        if request:
            self.send(request)
        with self._log.open("ab") as log:
            self._process = subprocess.Popen(
                [interpreter(), "-P", "-X", "faulthandler", "-m", "atlasfusion.commands.request", self._request],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                # Its own temporary files then go with its folder, even when it is killed.
                env={**_variables(), "TMPDIR": str(self.folder)},
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def exit_code(self) -> int | None:
        return self._process.poll()

    @property
    def usable(self) -> bool:
        """Whether it is alive, and was started as a new one would be: with the same packages, cache and limits."""
        return self.exit_code is None and self._log.exists() and self._surroundings == (Path.cwd(), _variables())

    @property
    def log(self) -> str:
        """What it has printed since the last request."""
        try:
            return self._log.read_bytes()[self._log_start :][-_LOG_BYTES:].decode("utf-8", errors="replace")
        except OSError:  # that must not keep it from being stopped
            return ""

    def send(self, request: str) -> None:
        with contextlib.suppress(OSError):  # it may be ending at this very moment
            self._log_start = self._log.stat().st_size
        write_text(self._request, request)

    def stop(self) -> None:
        """End the process and its children at once, and remove its files."""
        if sys.platform == "win32":
            if self.exit_code is None:
                command = ["taskkill", "/T", "/F", "/PID", str(self.pid)]
                subprocess.run(command, capture_output=True, creationflags=subprocess.CREATE_NO_WINDOW, check=False)
        else:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid, signal.SIGKILL)
        self._process.wait()
        if self._process.stdin:
            self._process.stdin.close()
        remove_folder(self.folder)


def _variables() -> dict[str, str]:
    variables = {**os.environ, **package_variables()}
    return {**variables, **worker_environment(variables)}


class Standby:
    """An idle process, which serves all four modules. It ends by itself if it waits for some minutes."""

    def __init__(self) -> None:
        self._process: WorkerProcess | None = None
        self._observed: tuple[Any, int] | None = None

    def start(self) -> None:
        """Have one get ready while the user is still choosing."""
        if not (self._process and self._process.usable):
            with contextlib.suppress(OSError):  # a run will report it
                self.keep(WorkerProcess())

    def keep(self, process: WorkerProcess, scene: Any = None) -> None:
        """Keep a process for the next call. It holds the data of the `scene`, and so ends when that is closed."""
        self.stop()
        self._process = process
        if scene is not None:
            self._observed = scene, scene.AddObserver(scene.StartCloseEvent, lambda *_: self.stop())

    def take(self) -> WorkerProcess | None:
        if not (self._process and self._process.usable):
            self.stop()
        return self._release()

    def stop(self) -> None:
        if process := self._release():
            process.stop()

    def _release(self) -> WorkerProcess | None:
        if self._observed:
            scene, observer = self._observed
            scene.RemoveObserver(observer)
        process, self._process, self._observed = self._process, None, None
        return process


STANDBY = Standby()
"""For runs."""
READER = Standby()
"""For questions about a user's files, which must neither wait for a run nor cost it what its process has kept."""
atexit.register(STANDBY.stop)
atexit.register(READER.stop)


class Worker:
    """One call, in the process that stands by or else in a new one."""

    def __init__(self, function: str, arguments: dict[str, Any], folder: Path, standby: Standby = STANDBY) -> None:
        self._standby = standby
        self.fraction, self.step = 0.0, "Starting"
        self.remarks: list[str] = []
        self._events = folder / "events.jsonl"
        self._events.touch()
        self._read, self._error, self._done = 0, "", False
        self._countdown = Countdown()
        call = {"function": function, "arguments": arguments, "events": self._events}
        self._request = json.dumps(call, default=_plain)
        waiting = standby.take()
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
            self._standby.keep(self.process, scene)
        else:
            self.process.stop()


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else os.fspath(value)


def _crash(code: int) -> str:
    if code == -9:  # SIGKILL, which is how the system ends a process when memory is full
        return "The system ended the computation, probably for lack of memory. Try the preset Fast, or fewer threads."
    return f"The computation crashed (exit code {code}). Your scene is unchanged. The log may say why."
