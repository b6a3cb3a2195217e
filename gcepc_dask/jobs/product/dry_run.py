"""`plan`: a product as far as its plan, with nothing written."""

from __future__ import annotations

import contextlib
import dataclasses
import tempfile

from gcepc_storage.export.target import output_format
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.places.location import Location
from gcepc_storage.store.outputs import check_output

from ...cluster.local import local_resources
from ...cluster.record import Record
from ...cluster.visibility import hidden_paths
from ...coding.scheme import whole_number
from ...methods import METHODS
from ...planning.explaining import plan_of
from ...planning.plan import Plan
from ...planning.planner import Planner
from ...stages.profiling import profiled
from ..empty_lines import advice_on_ids
from ..factors import Factors
from ..gaps import compared
from ..nearly_zero import sparse_if_faster
from ..options import Options
from ..resolving import Resolver, WorkersResolver, is_lazy
from ..scratch import Scratch
from ..session import Session, open_session
from ..staging import hidden_arguments
from .size import answer_entries, warn_if_full


def plan_product(factors: Factors, options: Options, threads: int | None, record: Record) -> Plan:
    requirements, placement = options.requirements, options.placement
    factors = compared(factors, requirements.query)
    target = None if options.out is None else Location(options.out, options.storage_options)
    is_store = target is not None and output_format(target, options.to) == "gcepc"
    if target and is_store:
        check_output(target, options.overwrite, factors.locations)
    with contextlib.ExitStack() as stack:
        measured, session, staged = factors.inputs, None, tuple[str, ...]()
        if placement.client:
            if target and not (target.local or placement.scratch.folder):
                # The job itself would stage its operands there.
                placement = dataclasses.replace(placement, scratch=Scratch(target.parent))
            session = stack.enter_context(open_session(placement, requirements, record, measured))
            resources, resolver = session.resources, WorkersResolver(session)
            for i, matrix in enumerate(measured):
                if session.in_place(matrix) or is_lazy(matrix):
                    view = measured[i] = profiled(session.workers, resolver.operand(matrix))
                    resolver.remember_profile(matrix, view)
                elif session.is_hidden(matrix):
                    measured[i] = matrix.replace(shared=False)
            is_relayed = target is not None and is_store and _is_relayed(session, target)
            staged = hidden_arguments(session, factors, out=is_relayed)
        else:
            resources = local_resources(requirements, placement.workers, placement.memory)
            here = Resolver(record, placement.scratch)
            measured = [here.readable(x) if is_lazy(x) else x for x in measured]
        if threads is not None:
            resources = dataclasses.replace(resources, threads=whole_number("threads", threads, 1))
        written = target, placement.scratch.folder if staged else None
        resources = resources.reaching([*factors.locations, *filter(None, written)])
        tolerance = requirements.stragglers_on(resources.workers)
        count = len(factors.distinct)
        measured[:count] = sparse_if_faster(measured[:count], requirements.query, _with_profile)
        factors = factors.with_inputs(measured)
        workload = factors.workload(requirements.query)
        ranked = Planner(workload, resources, requirements, [*METHODS.values()]).rank()
        entries = answer_entries(session, factors, workload)
    made = plan_of(ranked, resources, tolerance, bool(options.scheme), entries)
    made = dataclasses.replace(made, staged=staged)
    if advice := advice_on_ids(factors, workload):
        made = dataclasses.replace(made, reason=f"{made.reason} {advice}")
    if target:
        warn_if_full(target, made.nbytes, workload.query)
    return made


def _is_relayed(session: Session, store: Location) -> bool:
    """Whether the workers would miss a local store, as they miss a new file beside it."""
    if not (store.local and session.scratch.folder):
        return False
    folder = next(parent for parent in store.parents() if parent.exists())
    driver = session.driver
    with (
        folder.naming_errors("write"),
        tempfile.NamedTemporaryFile(prefix=".gcepc-", dir=folder.url) as file,
    ):
        return bool(hidden_paths(driver.link, driver.membership.workers, [Location(file.name)]))


def _with_profile(matrix: Windowed) -> Windowed:
    return matrix.replace(known_profile=matrix.measure())
