"""`plan`: a product as far as its plan, with nothing written."""

from __future__ import annotations

import dataclasses

from gcepc_storage.export.target import output_format
from gcepc_storage.location import Location
from gcepc_storage.matrix import Windowed
from gcepc_storage.store.transaction import check_output

from ...cluster.local import local_resources
from ...cluster.record import Record
from ...coding.scheme import whole_number
from ...planning.plan import Plan, plan_of
from ...planning.planner import rank
from .. import prepare
from ..factors import Factors
from ..options import Options
from ..session import session


def plan_product(factors: Factors, options: Options, threads: int | None, record: Record) -> Plan:
    requirements, placement = options.requirements, options.placement
    if options.out is not None:
        target = Location(options.out, options.storage_options)
        if output_format(target, options.to) == "gcepc":
            check_output(target, options.overwrite, factors.locations)
    measured = factors.distinct
    if placement.client:
        with session(placement, requirements, record, measured) as run:
            resources = run.resources
            for i, matrix in enumerate(measured):
                if isinstance(matrix, Windowed) and matrix.shared:
                    measured[i] = prepare.profiled(run.driver, matrix, run.budget)
    else:
        resources = local_resources(requirements, placement.workers, placement.memory)
    if threads is not None:
        resources = dataclasses.replace(resources, threads=whole_number("threads", threads, 1))
    tolerance = requirements.stragglers_on(resources.workers)
    load = Factors(measured[0], measured[-1], factors.flip).workload()
    return plan_of(rank(load, resources, requirements), resources, tolerance, bool(options.scheme))
