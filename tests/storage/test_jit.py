"""The cache of compiled code, shared by processes that race, and damaged."""

import os
import subprocess
import sys

import pytest

MODULE = """
from gcepc_storage.compiled.jit import compiled

@compiled
def total(values):
    return values[0] + values[1]
"""
# Each process waits, with its code compiled and its choice of a file made, until all have chosen.
RACER = """
import os, pathlib, sys, time, numpy as np, loops
replace = os.replace
def together(source, target):
    pathlib.Path(f"ready-{sys.argv[1]}").touch()
    while len(list(pathlib.Path().glob("ready-*"))) < 2:
        time.sleep(0.01)
    replace(source, target)
os.replace = together
loops.total(np.ones(2, sys.argv[1]))
"""
READER = """
import numpy as np, loops
sums = [loops.total(np.array([3, 4], kind)) for kind in ("f8", "i8")]
print(sums, len(loops.total.stats.cache_hits))
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "loops.py").write_text(MODULE)
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def start(script, *arguments):
        command = [sys.executable, "-c", script, *arguments]
        return subprocess.Popen(
            command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True
        )

    return start


def test_racing_signatures_never_cross_and_a_damaged_file_is_compiled_again(start, tmp_path):
    for racer in [start(RACER, kind) for kind in ("f8", "i8")]:
        racer.communicate()
    assert start(READER).communicate()[0] == "[7.0, 7] 2\n"
    first, _ = tmp_path.glob("cache/*/*")
    first.write_bytes(first.read_bytes()[:-20])
    assert start(READER).communicate()[0] == "[7.0, 7] 1\n"


def test_a_cache_that_cannot_be_written_is_not_fatal(start, tmp_path):
    full = (
        "import resource, signal, loops; signal.signal(signal.SIGXFSZ, signal.SIG_IGN);"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    )
    assert start(full + READER).communicate()[0] == "[7.0, 7] 0\n"
    assert not list(tmp_path.glob("cache/*/*"))


def test_a_change_to_a_piece_two_imports_away_is_compiled(tmp_path):
    head = "from gcepc_storage.compiled.jit import compiled, inlined\n"
    (tmp_path / "outer.py").write_text(
        f"{head}from middle import middle\n@compiled\ndef outer(x): return middle(x)\n"
    )
    (tmp_path / "middle.py").write_text(
        f"{head}from inner import inner\n@inlined\ndef middle(x): return inner(x)\n"
    )
    for added in 1, 20:
        (tmp_path / "inner.py").write_text(f"{head}@inlined\ndef inner(x): return x + {added}\n")
        command = [sys.executable, "-c", "import outer; print(outer.outer(0))"]
        assert int(subprocess.check_output(command, cwd=tmp_path)) == added


def test_a_change_to_an_imported_constant_is_compiled(tmp_path):
    (tmp_path / "loop.py").write_text(
        "from gcepc_storage.compiled.jit import compiled\nfrom sizes import SIZE\n"
        "@compiled\ndef size(): return SIZE\n"
    )
    for size in 1, 20:
        (tmp_path / "sizes.py").write_text(f"SIZE = {size}\n")
        command = [sys.executable, "-c", "import loop; print(loop.size())"]
        assert int(subprocess.check_output(command, cwd=tmp_path)) == size
