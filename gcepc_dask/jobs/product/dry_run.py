"""`plan`: a product as far as its plan, with nothing written."""

from __future__ import annotations

import contextlib
import dataclasses

from gcepc_storage.export.target import output_format
from gcepc_storage.location import Location
from gcepc_storage.store.transaction import check_output
from gcepc_storage.windowed import Windowed

from ...cluster.local import local_resources
from ...cluster.record import Record
from ...coding.scheme import whole_number
from ...planning.plan import Plan, plan_of
from ...planning.planner import rank
from .. import prepare
from ..factors import Factors, sparse_ids
from ..options import Options
from ..session import session
from .size import answer_entries, warn_if_full


def plan_product(factors: Factors, options: Options, threads: int | None, record: Record) -> Plan:
    requirements, placement = options.requirements, options.placement
    target = None if options.out is None else Location(options.out, options.storage_options)
    if target and output_format(target, options.to) == "gcepc":
        check_output(target, options.overwrite, factors.locations)
    with contextlib.ExitStack() as stack:
        measured, run = factors.distinct, None
        if placement.client:
            run = stack.enter_context(session(placement, requirements, record, measured))
            resources = run.resources
            for i, matrix in enumerate(measured):
                if isinstance(matrix, Windowed) and matrix.shared:
                    measured[i] = prepare.profiled(run.driver, matrix, run.budget)
        else:
            resources = local_resources(requirements, placement.workers, placement.memory)
        if threads is not None:
            resources = dataclasses.replace(resources, threads=whole_number("threads", threads, 1))
        resources = resources.reaching([*factors.locations, *filter(None, [target])])
        tolerance = requirements.stragglers_on(resources.workers)
        factors = Factors(measured[0], measured[-1], factors.flip)
        load = factors.workload(requirements.query)
        ranked = rank(load, resources, requirements)
        entries = answer_entries(run, factors, load)
    made = plan_of(ranked, resources, tolerance, bool(options.scheme), entries)
    if advice := sparse_ids(factors, load):
        made = dataclasses.replace(made, reason=f"{made.reason} {advice}")
    if target:
        warn_if_full(target, made.nbytes, load.query)
    return made
