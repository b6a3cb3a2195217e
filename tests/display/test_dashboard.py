"""What Dask's dashboard shows of a run, through Dask's public interfaces."""

import re

from dask.utils import key_split
from distributed import Client, get_task_stream

import gcepc_dask as gcepc
from clusters import eventually
from support import random_matrix


def test_tasks_spans_and_decodes_have_readable_names(client):
    def spans(dask_scheduler):
        return list(dask_scheduler.extensions["spans"].spans_search_by_name)

    before = max((time for time, _ in client.get_events("gcepc")), default=0)
    scheme = gcepc.Scheme(k_a=2, groups=3)
    # Only a client's first call greets the workers.
    with (
        Client(client.scheduler.address, set_as_default=False) as new,
        get_task_stream(client) as stream,
    ):
        report = gcepc.crossprod(random_matrix((60, 16)), client=new, scheme=scheme).report

    names = {key_split(task["key"]) for task in stream.data}
    assert {"gcepc-greet", "gcepc-product", "gcepc-decode"} <= names
    assert all(re.fullmatch("gcepc-[a-z]+", name) for name in names)
    assert {("gcepc", "product"), ("gcepc", "decode")} <= set(client.run_on_scheduler(spans))

    def decodes():
        events = (event for time, event in client.get_events("gcepc") if time > before)
        return sorted((e for e in events if e["action"] == "decode"), key=lambda e: e["time"])

    eventually(lambda: len(decodes()) == len(report.decodes))
    assert decodes() == [{"action": "decode", **decode} for decode in report.decodes]
