"""The package as users install it, run from outside the checkout."""

import os
import re
import subprocess
import sys
import tomllib
from importlib import metadata

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import gcepc_dask as gcepc
from support import DATA, ROOT, assert_contract, needs_data, read_mtx


def test_the_extra_all_brings_every_package_that_is_imported():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    lines = [line for extra in Requirement(extras["all"][0]).extras for line in extras[extra]]
    named = [Requirement(line).name for line in project["dependencies"] + lines]
    theirs = (Requirement(line) for name in named for line in metadata.requires(name) or ())
    brought = {canonicalize_name(x) for x in [*named, *(x.name for x in theirs if not x.marker)]}
    sources = [*ROOT.glob("gcepc_dask/**/*.py"), *ROOT.glob("storage/**/*.py")]
    statement = re.compile(r"^ *(?:import (\w+)[\w., ]*$|from (\w+)[\w.]* import )", re.MULTILINE)
    imported = {"".join(x) for source in sources for x in statement.findall(source.read_text())}
    providers = metadata.packages_distributions()
    for module in imported - sys.stdlib_module_names - {"gcepc_storage"}:
        assert brought & set(map(canonicalize_name, providers.get(module, [module]))), module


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
