import os
import signal

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from clusters import cluster_of
from s3_support import s3  # noqa: F401  (a fixture)

# Set here, so that every worker process inherits it.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"

# A shell's background jobs ignore Ctrl-C, and the children that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Hypothesis also draws the literals of whichever modules are loaded, so a test's examples would
# depend on the tests that ran before it.
providers.is_local_module_file = lambda path: False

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
