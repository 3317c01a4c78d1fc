"""The loop inside a worker process: read a call from stdin, write its outcome to stdout."""

from __future__ import annotations

import contextlib
import ctypes
import importlib
import os
import pickle
import signal
import sys
import traceback

from .system import tune_own_process

_PR_SET_PDEATHSIG = 1


def serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    if sys.platform == "linux":
        # Elsewhere, the worker of a killed parent ends with its current call, on the broken pipe.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    tune_own_process()
    for module in sys.argv[1:]:
        with contextlib.suppress(ImportError, OSError):  # the call that needs it will say so
            importlib.import_module(module)
    while True:
        try:
            function, item = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        try:
            outcome = (True, function(item))
        except Exception as error:
            error.add_note(traceback.format_exc())
            outcome = (False, error)
        pickle.dump(outcome, replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()
        del item, outcome


if __name__ == "__main__":
    serve()
