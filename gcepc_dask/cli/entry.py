"""The command `gcepc`: its entry point, and how it ends."""

from __future__ import annotations

import atexit
import contextlib
import gc
import json
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Sequence
from types import FrameType
from typing import Any

from gcepc_storage import errors

from .flags import parser

EXIT_CODES = {
    errors.InputError: 2,
    errors.InputTypeError: 2,
    errors.MissingDependencyError: 2,
    OSError: 3,
    errors.AccuracyError: 4,
    MemoryError: 5,
    errors.ClusterError: 6,
}
"""A failed check exits with 1, and a signal with 128 plus its number."""

_BUG = 70
"""EX_SOFTWARE. Python's own code for an uncaught error, 1, would pass for a failed check."""


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds the run as Ctrl-C does."""


def _terminate(number: int, frame: FrameType | None) -> None:
    # Batch systems repeat the signal, which must not cut the cleaning up short.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    raise _Terminated


def main(arguments: Sequence[str] | None = None) -> int:
    if arguments is None:
        arguments = sys.argv[1:]
        # Collecting the libraries' objects at exit would be a tenth of a small job's time.
        atexit.register(gc.freeze)
    # Looked up directly, so that arguments that do not parse are reported as JSON too.
    as_json, command = "--json" in arguments, None
    before = signal.signal(signal.SIGTERM, _terminate)
    try:
        options = parser().parse_args(arguments)
        command = options.command
        # Standard output is for the outcome alone, whatever a library may print.
        with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.showwarning = _warn
            from .commands import COMMANDS

            outcome = COMMANDS[command](options)
        _say(json.dumps(outcome.data) if as_json else outcome.text)
        return outcome.code
    except KeyboardInterrupt as stop:
        kind, message = "Interrupted", "Interrupted."
        if command in ("crossprod", "matmul", "similar", "svd", "pca"):
            message += " Run the same command again: a gcepc store resumes where it stopped."
        code = 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)
    except Exception as error:
        kind = type(error).__name__
        message = str(error) or kind
        code = next((code for base, code in EXIT_CODES.items() if isinstance(error, base)), _BUG)
        if errors.is_out_of_memory(error):
            code = EXIT_CODES[MemoryError]
        if code == _BUG:
            traceback.print_exc()
            message = f"This is a bug. Please report it with the traceback above: {message}"
    finally:
        signal.signal(signal.SIGTERM, before)
    print(f"gcepc: {message}", file=sys.stderr)
    if as_json:
        _say(json.dumps({"error": kind, "message": message, "exit_code": code}))
    return code


def _warn(message: Warning | str, *details: Any, **more: Any) -> None:
    """Without the line of our source, which says nothing to the command's user."""
    print(f"gcepc: warning: {message}", file=sys.stderr)


def _say(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), flush=True)
    except BrokenPipeError:
        # The reader has had enough. Python would otherwise complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
