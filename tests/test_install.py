"""The package as users install it, run from outside the checkout."""

import os
import subprocess
import sys

import pytest

import gcepc_dask as gcepc
from support import DATA, ROOT, assert_contract, needs_data, read_mtx


@needs_data
@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is not a git checkout")
def test_installed_from_a_wheel_that_is_built_from_the_committed_files(client, tmp_path):
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    alone = ["--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([*pip, "wheel", *alone, f"git+{ROOT.as_uri()}"], cwd=tmp_path, check=True)
    (wheel,) = tmp_path.glob("*.whl")
    subprocess.run([*pip, "install", *alone, "--target", "site", wheel], cwd=tmp_path, check=True)

    source = DATA / "matrices" / "illc1850.mtx.gz"
    options = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(tmp_path / "site")}}
    where = "import gcepc_dask as a, gcepc_storage as b; print(a.__file__, b.__file__)"
    found = subprocess.check_output([sys.executable, "-c", where], text=True, **options)
    assert found.count(str(tmp_path / "site")) == 2
    command = [tmp_path / "site/bin/gcepc", "crossprod", source, "-o", "c.zarr"]
    subprocess.run([*command, "--scheduler", client.scheduler.address], check=True, **options)
    a = read_mtx(source)
    assert_contract(gcepc.open_matrix(tmp_path / "c.zarr").to_numpy(), a, a, 1e-10)
