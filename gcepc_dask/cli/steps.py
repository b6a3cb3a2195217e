"""The transforms that --apply names."""

from __future__ import annotations

import argparse
import operator
from collections.abc import Callable
from typing import Any

Step = Callable[[Any], Any]

_PLAIN: dict[str, Step] = {
    **{name: operator.methodcaller(name) for name in ("binarize", "log1p", "tfidf", "bm25")},
    **{norm: operator.methodcaller("normalize", norm) for norm in ("l1", "l2")},
}
NAMES = f"{', '.join(_PLAIN)} or total=N"


def step(text: str) -> Step:
    if text in _PLAIN:
        return _PLAIN[text]
    name, _, total = text.partition("=")
    try:
        if name == "total" and 0 < float(total) < float("inf"):
            return operator.methodcaller("normalize", "l1", to=float(total))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected {NAMES} with N above 0, not {text!r}")
