import json
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import scipy.io
import scipy.sparse as sp

import gcepc_dask as gcepc
from clusters import eventually
from gcepc_dask import cli
from gcepc_dask.cli import commands
from support import random_matrix

GCEPC = Path(sys.executable).with_name("gcepc")
A = random_matrix((40, 12), 0.4, "i8")
B = random_matrix((12, 5), 0.4, "i8", seed=1)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("a.mtx", A)
    sp.save_npz("b.npz", B)
    np.save("floats.npy", A.toarray() / 7)
    Path("ratings.csv").write_text("user,item,stars,time\n1,1,5,9\n1,3,4,9\n2,3,1,9\n")


@pytest.fixture
def run(capsys, client):
    """Runs a line in this process, where CLUSTER names the shared one: (code, stdout, stderr)."""

    def run(line):
        line = line.replace("CLUSTER", f"--scheduler {client.scheduler.address}")
        return cli.main(line.split()), *capsys.readouterr()

    return run


def assert_holds(path, expected):
    np.testing.assert_array_equal(gcepc.open_matrix(path).to_numpy(), expected.toarray())


def test_crossprod_and_verify(run):
    code, out, err = run("crossprod a.mtx -o c.zarr --report report.html CLUSTER")
    assert (code, err) == (0, "")
    assert "<Product 12×12 int64 sparse" in out
    assert "<svg" in Path("report.html").read_text(encoding="utf-8")
    assert_holds("c.zarr", A.T @ A)
    code, out, _ = run("verify a.mtx c.zarr CLUSTER")
    assert (code, out.splitlines()[-1]) == (0, "It is the product.")


def test_matmul_with_a_scheme_writes_only_json(run):
    line = "matmul a.mtx b.npz -o c.mtx --k-a 2 --report report.json --json --progress CLUSTER"
    code, out, err = run(line)
    report = json.loads(out)["report"]
    assert (code, report["plan"]["scheme"]["groups"]) == (0, 3)
    assert report == json.loads(Path("report.json").read_text())
    assert "gcepc: done" in err
    assert_holds("c.mtx", A @ B)
    assert run("verify a.mtx b.npz c.mtx --matmul")[0] == 0


def test_a_failed_check_exits_with_1(run):
    sp.save_npz("wrong.npz", 2 * A.T @ A)
    code, out, _ = run("verify a.mtx wrong.npz --json")
    assert (code, json.loads(out)["verified"]) == (1, False)


def test_plan_needs_no_cluster(run):
    line = "plan a.mtx --workers 100 --threads 4 --memory 8GB --stragglers 3"
    assert "on 100 workers of 4 threads" in run(line)[1]
    plan = json.loads(run(f"{line} --json")[1])["plan"]
    assert (plan["stragglers"], plan["memory_allowed"]) == (3, 8 * 10**9)


def test_convert_and_info(run):
    code, out, _ = run("convert a.mtx a.zarr --json")
    assert (code, json.loads(out)["target"]["entries"]) == (0, A.nnz)
    assert_holds("a.zarr", A)
    assert run("info a.zarr")[1].startswith("Matrix: 40 × 12 int64, sparse")
    assert json.loads(run("info a.zarr --json")[1])["shape"] == [40, 12]


@pytest.mark.parametrize(
    "line", ["crossprod {} -o c.zarr CLUSTER", "plan {}", "convert {} r.npz", "verify {} a.mtx"]
)
def test_output_says_how_triplets_were_read(run, line):
    first = run(line.format("ratings.csv") + " --columns user,item,stars --index-base 1")[1]
    for part in "2×3", "1-based", "columns (user, item, stars)":
        assert part in first.splitlines()[0]


def test_info_says_how_triplets_were_read(run):
    text = " ".join(run("info ratings.csv --columns 0,1 --shape 5,6")[1].split())
    for part in "5 × 6", "index base 0", "row: user, column: item", "from the shape option":
        assert part in text


@pytest.mark.parametrize(
    ("line", "expected", "hint"),
    [
        ("", 2, "gcepc --help"),
        ("crossprod a.mtx", 2, "-o/--out"),
        ("plan a.mtx --tiles many", 2, "two numbers"),
        ("plan a.mtx --strag 1", 2, "unrecognized"),
        ("plan a.mtx --k-p 2 --delta-p 3", 2, "delta_p"),
        ("plan a.mtx --tls-cert a.mtx", 2, "--scheduler"),
        ("info ratings.csv --columns user,film", 2, "--columns"),
        ("info a.mtx --index-base 1", 2, "does not apply"),
        ("crossprod a.mtx b.npz -o c.zarr", 2, "use matmul"),
        ("crossprod a.mtx -o c.zarr --report report.pdf", 2, ".json or .html"),
        ("info absent.mtx", 3, "absent.mtx"),
        ("convert a.mtx b.npz", 3, "--overwrite"),
        ("plan a.mtx --scheduler-file absent.json", 3, "absent.json"),
        ("plan floats.npy --rtol 1e-30", 4, "rtol"),
        ("crossprod a.mtx -o c.zarr --memory 1MB CLUSTER", 5, "memory"),
    ],
)
def test_an_error_is_one_message_and_an_exit_code(run, line, expected, hint):
    code, out, err = run(line)
    assert (code, out) == (expected, "")
    assert err.startswith("gcepc: ") and err.count("\n") == 1 and hint in err
    code, out, err = run(f"{line} --json")
    error = json.loads(out)
    assert code == error["exit_code"] == expected
    assert err == f"gcepc: {error['message']}\n"


def test_a_scheduler_out_of_reach_exits_with_6(run):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        code, _, err = run(f"crossprod a.mtx -o c.zarr --scheduler {address} --wait 1s")
    assert code == 6
    assert err.startswith(f"gcepc: Cannot connect to the scheduler at {address}")


@pytest.mark.parametrize(("error", "expected"), [(KeyboardInterrupt, 130), (KeyError, 70)])
def test_ctrl_c_and_bugs_keep_standard_output_json(run, monkeypatch, error, expected):
    def noisy(options):
        print("A library's chatter.")
        raise error

    monkeypatch.setitem(commands.COMMANDS, "info", noisy)
    code, out, err = run("info a.mtx --json")
    assert code == json.loads(out)["exit_code"] == expected
    assert ("Traceback" in err) == (expected == 70)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "gcepc_dask", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"distributed", "scipy", "numba"}
    assert all(name in done.stdout for name in commands.COMMANDS)


def test_sigterm_leaves_no_process_and_a_store_that_resumes(run):
    line = "crossprod a.mtx -o c.zarr --tiles 12,12 --json"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with psutil.Popen([GCEPC, *line.split(), "--workers", "1", "--progress"], **pipes) as job:
        # A lone worker begins its third tile only after the first was recorded.
        eventually(lambda: len(list(Path("c.zarr").glob("tiles/*/"))) > 2, seconds=120)
        workers = job.children(recursive=True)
        job.send_signal(signal.SIGTERM)
        out, err = job.communicate()
    assert job.returncode == json.loads(out)["exit_code"] == 143
    assert "gcepc: dashboard at http://127.0.0.1:" in err
    assert all(line.startswith("gcepc: ") for line in err.splitlines())
    assert workers and not any(worker.is_running() for worker in workers)
    assert run("info c.zarr")[0] == 3

    code, out, _ = run(f"{line} CLUSTER")
    report = json.loads(out)["report"]
    assert code == 0
    assert 0 < report["tiles_resumed"] < report["tiles"]
    assert_holds("c.zarr", A.T @ A)


def test_demo(run):
    before = set(psutil.Process().children())
    code, out, _ = run("demo --json")
    demo = json.loads(out)
    assert (code, demo["correct"]) == (0, True)
    assert demo["frozen"] not in demo["answered"]
    assert set(psutil.Process().children()) <= before


def test_convert_compresses_or_not_as_it_is_told(run):
    np.save("ones.npy", np.ones((300, 300)))

    def size(flag, name):
        assert run(f"convert ones.npy out/{name} {flag} --overwrite")[0] == 0
        assert_holds(f"out/{name}", sp.csr_array(np.ones((300, 300))))
        return sum(x.stat().st_size for x in Path("out").glob(f"{name}/**/c.*"))

    assert size("", "m.zarr") == size("--compress", "m.zarr") < size("--no-compress", "m.zarr") / 8
    assert run("convert ones.npy m.h5ad --compress")[0] == 0
    assert Path("m.h5ad").stat().st_size < Path("ones.npy").stat().st_size / 8
