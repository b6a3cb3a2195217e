"""What the planner asks of a method. The rest of that interface is in `methods/method.py`."""

from __future__ import annotations

import abc
from typing import Any, ClassVar

from .clock import Clock
from .cost import Cost
from .memory import Memory
from .setting import Setting
from .tiling import Tiling


class Model(abc.ABC):
    name: ClassVar[str]
    memory_model: ClassVar[type[Memory]] = Memory
    cost_model: ClassVar[type[Cost]] = Cost
    takes_bands: ClassVar[bool] = False
    """Whether a task can sum over a part of the inner dimension. Such a method suits every job."""
    mirrors: ClassVar[bool] = True
    """Whether it gains from computing only the upper tiles of a symmetric answer."""
    ranks_both_ways: ClassVar[bool] = False
    """Whether an upper tile of AᵀA can give the `top_k` of its columns as well as of its rows."""
    candidates_penalty: ClassVar[float] = 1.5
    """On the time of tiles that each keep a `top_k` of their own, which is mostly dropped."""
    widest_panel: ClassVar[int] = 2**62

    @classmethod
    @abc.abstractmethod
    def suits(cls, setting: Setting) -> bool: ...

    @classmethod
    def clock(cls, setting: Setting, m: Any, n: Any, bands: Any) -> Clock:
        """For m × n tiles and so many bands, which may be arrays."""
        return Clock(cls.cost_model(Tiling(setting, m, n, bands), cls.memory_model))
