"""Giving two tables one list of names along the axis on which they meet."""

from __future__ import annotations

import warnings
from typing import Any

import pyarrow.compute as pc

from ...matrices.labels import Labels
from ...matrices.matrix import Matrix
from ...matrices.spelling import by_value
from ...messages import brief
from ...views.renumbered import Renumbered
from .names import TEXT, finder, one_list, partners_in


def joined_by_name(a: Matrix, a_axis: int, b: Matrix) -> tuple[Matrix, Matrix]:
    """`a` along its axis, and `b` along its rows, each with the names of both."""
    own, other = a.labels[a_axis], b.labels[0]
    assert own and other
    partners = partners_in(own.arrow, other.arrow)
    if doubt := _doubt(own.arrow.cast(TEXT), other.arrow.cast(TEXT), partners):
        warnings.warn(doubt, stacklevel=2)
    union, as_in_b = one_list(own, other, partners)
    return _widened(a, a_axis, union, union), _widened(b, 0, as_in_b, union)


def _widened(matrix: Matrix, axis: int, keys: Labels, union: Labels) -> Matrix:
    """`keys` are the names of `union`, as the matrix spells them."""
    labels = matrix.labels[axis]
    assert labels
    names = labels.arrow.cast(TEXT)
    if names.equals(keys.arrow.cast(TEXT)):
        return matrix
    return Renumbered(matrix, axis, finder(keys)(names), union)


def _doubt(a_names: Any, b_names: Any, partners: Any) -> str:
    """Why names may have failed to meet. `partners` has the position in a of each name of b."""
    if not (len(a_names) and partners.null_count):
        return ""
    if partners.null_count == len(partners):
        return (
            "The tables share no name where they meet, so all that is multiplied is zero: a has "
            f"such names as {brief(a_names[0].as_py())}, and b such as "
            f"{brief(b_names[0].as_py())}. Check that these are the same key, and spell it alike."
        )
    a_alone = a_names.filter(pc.invert(pc.is_in(a_names, value_set=a_names.take(partners))))
    b_alone = b_names.filter(partners.is_null())
    twins = pc.index_in(by_value(b_alone), value_set=by_value(a_alone))
    if twins.null_count == len(twins):
        return ""
    at = pc.index(twins.is_valid(), True).as_py()
    return (
        f"{brief(a_alone[twins[at].as_py()].as_py())} in a does not meet "
        f"{brief(b_alone[at].as_py())} in b, since one of the tables tells its names apart by "
        "their spelling, as with 1 and 1.0, or 1.9 and 1.10. Spell them alike if they are one."
    )
