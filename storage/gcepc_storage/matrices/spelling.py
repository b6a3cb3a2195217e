"""Names that are one number, time or UUID in different spellings, such as 7 and 7.00.

Labels keep the spelling of their source. What is here serves only to compare two lists of them.
"""

from __future__ import annotations

import datetime
import decimal
from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

TEXT = pa.large_string()

_DECIMAL = r"^-?(0|[1-9]\d*)\.\d+$"
"""With a plus or a leading zero, digits are a code: 007 is not 7."""

_WITH_EXPONENT = r"^-?\d(\.\d+)?[eE][-+]\d\d?$"
"""As R writes 100000. Without the exponent's sign it may be a code, such as the well 1E5."""

_MOMENT = (
    r"^(?P<day>\d{4}-\d\d-\d\d)[T ](?P<minute>\d\d:\d\d)(?:(?P<second>:\d\d)(?P<fraction>\.\d+)?)?"
    r" ?(?P<zone>Z|UTC|[-+]\d\d(?::?\d\d)?)?$"
)
_UUID = r"^[0-9A-F]{8}(-[0-9A-F]{4}){3}-[0-9A-F]{12}$"


def comparable(first: pa.Array, second: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Two lists of names, in a form in which those that mean the same are equal.

    If either list shows that its spelling matters, both are compared as they are written.
    """
    if first.type == second.type == pa.int64() or first.equals(second):
        return first, second
    left, right = by_value(first), by_value(second)
    if _spelling_matters(first, left) or _spelling_matters(second, right):
        return first.cast(TEXT), second.cast(TEXT)
    return left, right


def by_value(names: pa.Array) -> pa.Array:
    """The names as text, with one spelling for each value."""
    if names.type != TEXT:
        return names.cast(TEXT)
    names = _respelled(names, _DECIMAL, _without_last_zeros)
    names = _respelled(names, _WITH_EXPONENT, _without_exponents)
    names = _respelled(names, r"^\d\d:\d\d:\d\d\.\d+$", _without_last_zeros)
    names = _respelled(names, _MOMENT, _short_moments)
    return _respelled(names, _UUID, pc.ascii_lower)


def repeats_a_value(names: pa.Array) -> bool:
    """Whether distinct names hold one value in two spellings."""
    if names.type != TEXT or names.equals(values := by_value(names)):
        return False
    return len(pc.unique(values)) < len(names)


def _spelling_matters(names: pa.Array, values: pa.Array) -> bool:
    """Whether a list has one value twice, as 1 and 1.0, or has versions, as 1.9 and 1.10."""
    if names.type != TEXT or names.equals(values):
        return False
    if len(pc.unique(values)) < len(pc.unique(names)):
        return True
    # A program pads all its fractions to one length, or none.
    numbers = names.filter(pc.match_substring_regex(names, _DECIMAL))
    lengths = pc.subtract(pc.binary_length(numbers), pc.find_substring(numbers, "."))
    padded = pc.match_substring_regex(numbers, r"\.\d*[1-9]0+$").true_count
    return padded > 0 and len(pc.unique(lengths)) > 1


def _respelled(names: pa.Array, pattern: str, spell: Callable[[pa.Array], pa.Array]) -> pa.Array:
    fitting = pc.match_substring_regex(names, pattern)
    if not fitting.true_count:
        return names
    return pc.replace_with_mask(names, fitting, spell(names.filter(fitting)))


def _without_last_zeros(numbers: pa.Array) -> pa.Array:
    """Of numbers that have a decimal point."""
    return pc.ascii_rtrim(pc.ascii_rtrim(numbers, "0"), ".")


def _without_exponents(numbers: pa.Array) -> pa.Array:
    exact = decimal.Context(prec=decimal.MAX_PREC)
    return pa.array([f"{exact.normalize(decimal.Decimal(x)):f}" for x in numbers.to_pylist()], TEXT)


def _short_moments(moments: pa.Array) -> pa.Array:
    """Midnight as its date. A moment with a time zone goes to UTC, and equals none without one."""
    day, minute, second, fraction, zone = pc.extract_regex(moments, _MOMENT).flatten()
    second = pc.replace_substring_regex(second, "^$", ":00")
    clock = _joined(day, " ", minute, second)
    zoned = pc.not_equal(zone, "")
    if zoned.true_count:
        stated = _joined(clock, pc.replace_substring(zone, "UTC", "Z")).filter(zoned)
        clock = pc.replace_with_mask(clock, zoned, pa.array(map(_in_utc, stated.to_pylist()), TEXT))
    short = _joined(clock, _without_last_zeros(fraction), pc.if_else(zoned, "Z", "").cast(TEXT))
    return pc.replace_substring_regex(short, " 00:00:00$", "")


def _in_utc(moment: str) -> str:
    try:
        utc = datetime.datetime.fromisoformat(moment).astimezone(datetime.UTC)
    except (ValueError, OverflowError):
        # Such as 30 February.
        return moment
    return str(utc.replace(tzinfo=None))


def _joined(*parts: pa.Array | str) -> pa.Array:
    texts = (pa.scalar(part, TEXT) if isinstance(part, str) else part for part in (*parts, ""))
    return pc.binary_join_element_wise(*texts)
