"""A tile of the answer, in the answer's dtype."""

from __future__ import annotations

import dataclasses

import numpy as np

from gcepc_storage.errors import AccuracyError
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block, without_zeros

from .target import Target


@dataclasses.dataclass(frozen=True)
class Answer(Target):
    may_overflow: bool = False
    """Whether entries may lie beyond the range of `dtype`, which is then an error."""
    keeps_zeros: bool = False
    """Whether 0 is an entry of a sparse answer, as a distance is."""

    def _as_stored(self, strip: Block) -> Block:
        if strip.dtype == self.dtype:
            return strip
        if self.dtype.kind in "iu":
            limits, values = np.iinfo(self.dtype), blocks.values(strip)
            if self.may_overflow and not (
                limits.min <= values.min(initial=0) and values.max(initial=0) <= limits.max
            ):
                raise beyond_range(self.dtype)
            return strip
        narrow = blocks.cast(strip, self.dtype)
        if self.may_overflow:
            check_range(np.isfinite(blocks.values(strip)), narrow)
        # A narrower type may round a value to zero.
        return without_zeros(narrow) if self.sparse and not self.keeps_zeros else narrow


def check_range(was_finite: np.ndarray, block: Block) -> None:
    """An infinity is fair where an operand has one, but not where it came from a finite value."""
    if (np.isinf(blocks.values(block)) & was_finite).any():
        raise beyond_range(block.dtype)


def beyond_range(dtype: np.dtype) -> AccuracyError:
    wider = "int64" if dtype.kind in "iu" else np.result_type(dtype, np.float64).name
    remedy = f'Pass dtype="{wider}" (--dtype {wider}).'
    return AccuracyError(
        f"The product has entries beyond the range of {dtype}. "
        + ("Scale the operands down." if wider == dtype else remedy)
    )
