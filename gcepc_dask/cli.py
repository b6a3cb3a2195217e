"""The command `gcepc`: its entry point, and how it ends."""

from __future__ import annotations

import json
import os
import signal
import sys
from collections.abc import Sequence
from types import FrameType

from gcepc_storage import errors

from .flags import parser

EXIT_CODES = {
    errors.InputError: 2,
    errors.InputTypeError: 2,
    errors.MissingDependencyError: 2,
    errors.StoreError: 3,
    errors.AccuracyError: 4,
    errors.BudgetError: 5,
    errors.ClusterError: 6,
}
"""A failed check exits with 1, and a signal with 128 plus its number."""


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds the run as Ctrl-C does."""


def _terminate(number: int, frame: FrameType | None) -> None:
    # Batch systems repeat the signal, which must not cut the cleaning up short.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    raise _Terminated


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    before = signal.signal(signal.SIGTERM, _terminate)
    try:
        from .commands import COMMANDS

        outcome = COMMANDS[options.command](options)
        _say(json.dumps(outcome.data) if options.json else outcome.text)
        return outcome.code
    except errors.GcepcError as error:
        kind, message = type(error).__name__, str(error)
        code = next(code for base, code in EXIT_CODES.items() if isinstance(error, base))
    except KeyboardInterrupt as stop:
        kind, message = "Interrupted", "Interrupted."
        if options.command in ("crossprod", "matmul"):
            message += " Run the same command again to resume."
        code = 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)
    finally:
        signal.signal(signal.SIGTERM, before)
    print(f"gcepc: {message}", file=sys.stderr)
    if options.json:
        _say(json.dumps({"error": kind, "message": message, "exit_code": code}))
    return code


def _say(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), flush=True)
    except BrokenPipeError:
        # The reader has had enough. Python would otherwise complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
