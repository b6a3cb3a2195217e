"""What is said about each object, as rows that the text and the HTML share."""

from __future__ import annotations

import collections
from collections.abc import Mapping
from typing import Any, NamedTuple

from gcepc_storage.matrices.matrix import Matrix

from ..coding.scheme import Scheme, kind_of, mixes
from ..jobs.figures import RunFigures
from ..planning.plan import Plan
from .units import counted, duration, size
from .workers import no_heartbeat, worker_name

OUTCOMES = "used", "unused", "withdrawn", "lost", "failed"

_MOST_NAMED = 8
_STRAGGLING = {
    "overtaken": "overtaken by a spare task",
    "slow": "slower than the others, but running",
    "late": "late past its deadline",
    "silent": "silent from the start",
}


class Summary(NamedTuple):
    """A value may have several lines."""

    title: str
    headline: str
    rows: list[tuple[str, str]]


def of_scheme(scheme: Scheme) -> Summary:
    groups = f"{counted(scheme.groups, 'group')} of {scheme.group_size}"
    mixed = f"{counted(scheme.weight_a, 'block')} of a, and {scheme.weight_b} of b"
    rows = [
        ("workers", f"{scheme.workers:,}, in {groups}"),
        ("threshold", f"any {scheme.threshold:,} decode, so {scheme.stragglers:,} may stall"),
        (
            "groups needed",
            f"{scheme.groups_needed}, each with {counted(scheme.group_threshold, 'response')}",
        ),
        ("a share mixes", mixed if mixes(scheme) else "nothing"),
        ("points, decode", f"{scheme.points}, {scheme.decode}"),
    ]
    return Summary("Scheme", kind_of(scheme), rows)


def of_matrix(matrix: Matrix) -> Summary:
    rows = facts(matrix)
    if matrix.is_transposed and matrix.location:
        rows.insert(1, ("read as", "its transpose"))
    return Summary("Matrix", headline(matrix.shape, matrix.dtype, matrix.sparse), rows)


def of_plan(plan: Plan) -> Summary:
    down, across = plan.tiles
    product = headline(plan.shape, plan.dtype, plan.sparse)
    roughly = int(float(f"{plan.entries:.2g}"))
    entries = f"about {counted(roughly, 'entry', 'entries')}, " if plan.sparse else ""
    retiled = (
        f"; first a copy of {' and '.join(plan.retiled)} is cut into panels" if plan.retiled else ""
    )
    others = (
        f"{scheme_name(scheme)}: {duration(seconds)}" for scheme, seconds in plan.alternatives
    )
    rows = [
        ("why", plan.reason),
        ("answer", _answer(plan)),
        ("stalls", stall_tolerance(plan.stragglers)),
        ("accuracy", _accuracy(plan.bound, plan)),
        ("product", f"{product}, {entries}{size(plan.nbytes)}"),
        (
            "layout",
            f"{down} × {across} panels, {counted(plan.bands, 'band')} of the inner dimension, "
            f"{counted(plan.rounds, 'round')}",
        ),
        ("method", plan.method),
        ("memory", f"up to {size(plan.memory)} a worker, of {size(plan.memory_allowed)} allowed"),
        ("traffic", f"{size(plan.bytes_read)} read, {size(plan.bytes_moved)} moved{retiled}"),
        ("staged", _staged(plan)),
        ("work", f"{plan.redundancy:.2f}× the multiplications of the plain product"),
        ("model time", duration(plan.seconds)),
        ("alternatives", "\n".join(others)),
    ]
    cluster = f"{counted(plan.workers, 'worker')} of {counted(plan.threads, 'thread')}"
    return Summary(
        "Plan", f"{scheme_name(plan.scheme)} on {cluster}", [row for row in rows if row[1]]
    )


def of_report(report: RunFigures, files: bool = False) -> Summary:
    tasks: collections.Counter[str] = collections.Counter()
    for counts in report.workers.values():
        tasks.update(counts)
    resumed = f", {report.tiles_resumed:,} of them resumed" if report.tiles_resumed else ""
    accuracy = _accuracy(report.bound, report.plan)
    if report.bound and report.amplification > 1:
        accuracy += f"; decoding amplified rounding {report.amplification:,.1f}×"
    rows = [
        ("tiles", f"{report.tiles:,}{resumed}{_what_tiles_are(report)}"),
        ("accuracy", accuracy),
        ("stalls", stall_tolerance(report.tolerance)),
        ("stragglers", stragglers_of(report.stragglers, report.silences, report.worker_names)),
        ("tasks", ", ".join(f"{tasks[o]:,} {o}" for o in OUTCOMES if tasks[o]) or "none"),
    ]
    if report.plan.staged:
        rows.append(("staged", _staged(report.plan)))
    if files:
        rows[:0] = ("operands", "\n".join(report.operands)), ("output", report.output)
    workers = counted(report.plan.workers, "worker")
    gist = f"{scheme_name(report.scheme)} on {workers}, in {duration(report.seconds)}"
    return Summary("Report", gist, rows)


def of_product(matrix: Matrix, report: RunFigures) -> Summary:
    run = of_report(report)
    kept = [row for row in run.rows if row[0] in ("accuracy", "stragglers")]
    # The store counts mirrored tiles too, which would seem to contradict the report.
    stored = [row for row in facts(matrix) if row[0] != "tiles"]
    rows = [*stored, ("computed by", run.headline), *kept]
    return Summary("Product", headline(matrix.shape, matrix.dtype, matrix.sparse), rows)


def scheme_name(scheme: Scheme) -> str:
    """`kind_of`, told apart from the same replication with the inner dimension cut otherwise."""
    cut = scheme.k_p > 1 and not mixes(scheme)
    return f"{kind_of(scheme)} (k_p={scheme.k_p})" if cut else kind_of(scheme)


def stall_tolerance(stragglers: int) -> str:
    if not stragglers:
        return "none: a stalled worker costs a time-out"
    return f"any {counted(stragglers, 'worker')} may stall for ever"


def _accuracy(bound: float, plan: Plan) -> str:
    scale = f"·{plan.error_scale}" if plan.error_scale else ""
    return f"each entry within {bound:.1e}{scale}" if bound else "exact"


def _staged(plan: Plan) -> str:
    if not plan.staged:
        return ""
    return f"{', '.join(plan.staged)}: hidden from the workers, so copied through the scratch space"


def _answer(plan: Plan) -> str:
    words = [plan.metric] if plan.metric != Plan.metric else []
    words += [f"the top {plan.top_k:,} of each row"] if plan.top_k else []
    limit = "at most" if plan.order == "smallest" else "at least"
    words += [f"{limit} {plan.threshold:g}"] if plan.threshold is not None else []
    words += plan.qualifiers
    return ", ".join(words + ["no diagonal"] * (not plan.diagonal))


def _what_tiles_are(report: RunFigures) -> str:
    """If there is not one for each pair of panels."""
    down, across = report.plan.tiles
    if report.tiles == down * across:
        return ""
    if report.plan.top_k and across > 1:
        return f"; each holds its rows' best of all {across:,} panels of columns"
    return f"; the other pairs of the {down:,} × {across:,} panels are mirror images or empty"


def straggling(how: str, silence: float | None) -> str:
    """What a word of `report.stragglers` means."""
    words = _STRAGGLING.get(how, how)
    if silence is None:
        return words
    return f"{no_heartbeat(silence)}, {'then running again' if how == 'slow' else words}"


def stragglers_of(
    stragglers: Mapping[str, str], silences: Mapping[str, float], names: Mapping[str, str]
) -> str:
    named = sorted(
        f"{worker_name(address, names)}: {straggling(how, silences.get(address))}"
        for address, how in stragglers.items()
    )
    if len(named) > _MOST_NAMED:
        named[_MOST_NAMED:] = [f"and {len(named) - _MOST_NAMED:,} more, in report.stragglers"]
    return "\n".join(named) or "none"


def headline(shape: tuple[int, int], dtype: object, sparse: bool) -> str:
    return f"{shape[0]:,} × {shape[1]:,} {dtype}, {'sparse' if sparse else 'dense'}"


def facts(matrix: Matrix) -> list[tuple[str, str]]:
    """The rest of `describe`, as names and values for people."""

    def words(value: Any) -> str:
        if isinstance(value, dict):
            return ", ".join(f"{k}: {words(v)}" for k, v in value.items() if v is not None)
        if isinstance(value, str):
            return value if len(value) > 1 and value.isprintable() else repr(value)
        return f"{value:,}" if type(value) is int else str(value)

    return [
        (name.replace("_", " "), words(value))
        for name, value in matrix.describe().items()
        if value is not None and name not in ("shape", "dtype", "sparse")
    ]
