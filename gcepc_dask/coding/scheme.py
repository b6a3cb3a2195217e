"""The parameters of a GC-EPC code, and what follows from them by counting."""

from __future__ import annotations

import dataclasses
import math
import numbers
from typing import Any

from gcepc_storage.errors import InputError, InputTypeError
from gcepc_storage.matrices import hooks

POINTS = ("auto", "equispaced")
DECODING_RULES = ("earliest", "groups")


def whole_number(name: str, value: Any, least: int) -> int:
    """`value` as an int, or an error that names the argument."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputTypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise InputError(f"{name} must be at least {least}, not {value}.")
    return int(value)


@dataclasses.dataclass(frozen=True, init=False)
class Scheme:
    """A gradient code over an entangled polynomial code.

    The inner dimension is cut into p = lcm(Δp, k_p) blocks, which are mixed Δp at a time into
    shares. The workers form groups, one for each evaluation point. Within a group, each worker
    sums the products of p/k_p shares with the weights of a gradient code.

    Parameters
    ----------
    k_a, k_b : int
        How many column panels of `a`, and of `b`, are mixed into one share. More give smaller
        shares, at the cost of fill-in, reading and rounding.
    k_p : int
        A worker reads the equivalent of 1/k_p of the inner dimension. More mean more responses.
    delta_p : int
        How many row blocks are mixed into one share (Δp), from 1 to `k_p`. More mostly lower the
        threshold, at the same costs as `k_a`.
    groups : int, optional
        The number of groups (c). By default `groups_needed`, the fewest that decode. More
        survive more stragglers, on more workers.
    points : {"auto", "equispaced"}
        "auto" is a real Fourier basis on the circle, stable at every degree. "equispaced" is
        the paper's choice, monomials on [-1, 1], which loses accuracy as the degree grows.
    decode : {"earliest", "groups"}
        Decode as soon as the responses determine the product accurately enough, or by the
        paper's rule, once `groups_needed` groups have `group_threshold` responses each.

    Examples
    --------
    >>> s = Scheme(k_p=3, delta_p=2, groups=3)
    >>> s.workers, s.threshold, s.stragglers
    (9, 8, 1)
    >>> Scheme(groups=2).stragglers  # two copies of uncoded work
    1
    """

    k_a: int
    k_b: int
    k_p: int
    delta_p: int
    groups: int
    points: str
    decode: str

    def __init__(
        self,
        k_a: int = 1,
        k_b: int = 1,
        k_p: int = 1,
        delta_p: int = 1,
        groups: int | None = None,
        points: str = "auto",
        decode: str = "earliest",
    ) -> None:
        for name, value in {"k_a": k_a, "k_b": k_b, "k_p": k_p, "delta_p": delta_p}.items():
            object.__setattr__(self, name, whole_number(name, value, 1))
        if delta_p > k_p:
            raise InputError(f"delta_p={delta_p} exceeds k_p={k_p}. Lower delta_p or raise k_p.")
        groups = self.groups_needed if groups is None else whole_number("groups", groups, 1)
        if groups < self.groups_needed:
            raise InputError(
                f"groups={groups} cannot decode: k_a·k_b·delta_p + delta_p − 1 = "
                f"{self.groups_needed} groups are needed. Raise groups, or lower the others."
            )
        object.__setattr__(self, "groups", groups)
        for name, word, allowed in ("points", points, POINTS), ("decode", decode, DECODING_RULES):
            if word not in allowed:
                raise InputError(f"{name} must be {allowed[0]!r} or {allowed[1]!r}, not {word!r}.")
            object.__setattr__(self, name, word)

    @property
    def group_size(self) -> int:
        """Workers in a group (η = p/Δp), which is also the number of distinct shares in it."""
        return math.lcm(self.delta_p, self.k_p) // self.delta_p

    @property
    def _shares_per_worker(self) -> int:
        return math.lcm(self.delta_p, self.k_p) // self.k_p

    @property
    def group_threshold(self) -> int:
        """Responses that complete a group (η − κ, where κ = p/k_p − 1)."""
        return self.group_size - self._shares_per_worker + 1

    @property
    def groups_needed(self) -> int:
        """Complete groups that always decode (K = k_a·k_b·Δp + Δp − 1)."""
        return (self.k_a * self.k_b + 1) * self.delta_p - 1

    @property
    def workers(self) -> int:
        """Workers in one round (N = η·c)."""
        return self.group_size * self.groups

    @property
    def threshold(self) -> int:
        """Responses that always decode, whichever they are.

        This is the paper's τ = (η − κ − 1)·c + (κ + 1)(K − 1) + 1.
        """
        short = (self.group_threshold - 1) * self.groups
        return short + self._shares_per_worker * (self.groups_needed - 1) + 1

    @property
    def stragglers(self) -> int:
        """Workers of a round that may never answer (N − τ)."""
        return self.workers - self.threshold

    @property
    def weight_a(self) -> int:
        """Blocks of `a` that are mixed into one share."""
        return self.delta_p * self.k_a

    @property
    def weight_b(self) -> int:
        """Blocks of `b` that are mixed into one share."""
        return self.delta_p * self.k_b

    def _repr_html_(self) -> str | None:
        return hooks.render(self, "html")


def mixes(scheme: Scheme) -> bool:
    """Whether shares are sums of blocks. If not, the scheme is replication."""
    return scheme.weight_a * scheme.weight_b > 1


def surviving(scheme: Scheme, stragglers: int) -> Scheme:
    """`scheme` with the fewest groups that let `stragglers` workers stall."""
    spare = (stragglers + 1 + scheme._shares_per_worker - 1) // scheme._shares_per_worker - 1
    return dataclasses.replace(scheme, groups=scheme.groups_needed + spare)


def kind_of(scheme: Scheme) -> str:
    """The scheme in a few words."""
    if not mixes(scheme):
        return "uncoded" if scheme.groups == 1 else f"{scheme.groups}-fold replication"
    names = ("k_a", "k_b", "k_p", "delta_p")
    chosen = [f"{name}={getattr(scheme, name)}" for name in names if getattr(scheme, name) > 1]
    return f"GC-EPC ({', '.join(chosen)}, groups={scheme.groups})"
