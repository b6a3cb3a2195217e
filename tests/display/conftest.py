import dataclasses

import pytest

import gcepc_dask as gcepc
from support import random_matrix


@pytest.fixture(scope="package")
def product(client, tmp_path_factory):
    """A real coded product, at a path that is also markup."""
    out = tmp_path_factory.mktemp("display") / "<img src=x>&.zarr"
    scheme = gcepc.Scheme(k_a=2, groups=3)
    return gcepc.crossprod(random_matrix((60, 16)), out=out, client=client, scheme=scheme)


@pytest.fixture
def eventful(product):
    """A report with every outcome, two tasks at once on one worker, and a name that is markup."""
    tasks = [
        ("tcp://a:1", "product", 1.0, 2.0, "used"),
        ("tcp://a:1", "product", 1.5, 2.5, "unused"),
        ("tcp://a:1", "decode", 2.5, 3.0, "used"),
        ("tcp://b:2", "product", 1.0, 1.2, "failed"),
        ("tcp://b:2", "product", 1.2, 2.0, "lost"),
        ("tcp://<img>:3", "product", 1.0, 2.5, "withdrawn"),
    ]
    keys = "worker", "stage", "start", "end", "outcome"
    return dataclasses.replace(
        product.report,
        tiles=1200,
        tiles_resumed=7,
        stragglers={"tcp://b:2": "lost", "tcp://<img>:3": "overtaken"},
        workers={
            "tcp://a:1": {"used": 2, "unused": 1},
            "tcp://b:2": {"failed": 1, "lost": 1},
            "tcp://<img>:3": {"withdrawn": 1},
            "tcp://idle:4": {},
        },
        timeline=[dict(zip(keys, task, strict=True)) for task in tasks],
        decodes=[{"time": 2.0}, {"time": 2.5}],
    )
