import os
import signal

import pytest
from hypothesis import HealthCheck, settings

from clusters import cluster_of
from s3_support import s3  # noqa: F401  (a fixture)

# Set here, so that every worker process inherits it.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"

# A shell's background jobs ignore Ctrl-C, and the children that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def client():
    """Three workers that all tests share. A test must leave them alive and thawed."""
    from gcepc_dask.kernels.accumulators import compile_common

    compile_common()
    with cluster_of(3) as shared:
        yield shared
