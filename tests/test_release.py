"""What programs written against the releases rely on. Add to these tables; never edit them.

The tables are of ef774bb, and those that begin with ADDED say what e59a8f0 added. The stores are
held by storage/store/test_version*.py, and interrupted jobs by jobs/product/test_released_jobs.py.
"""

import argparse
import builtins
import inspect
import json
from importlib.metadata import entry_points

import dask
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import gcepc_dask as gcepc
from gcepc_dask import cli
from gcepc_dask.cli import commands
from gcepc_dask.cli.flags import parser

NEEDED = inspect.Parameter.empty
CLUSTER = {
    **dict.fromkeys(["client", "scheme", "stragglers", "rtol", "memory", "progress", "workers"]),
    "share_workers": False,
    "storage_options": None,
}
PRODUCT = CLUSTER | {"out": None, "to": None, "tiles": None, "overwrite": False}
READING = dict.fromkeys(
    ["format", "columns", "index_base", "shape", "header", "delimiter", "decimal"]
)

# For each callable: the arguments that may go by position, in order, and those by keyword.
SIGNATURES = {
    "crossprod": ({"a": NEEDED, "b": None}, PRODUCT),
    "matmul": ({"a": NEEDED, "b": NEEDED}, PRODUCT),
    "plan": ({"a": NEEDED, "b": None}, PRODUCT | {"matmul": False, "threads": None}),
    "verify": (
        dict.fromkeys("abc", NEEDED),
        {"matmul": False, **dict.fromkeys(["rtol", "client", "progress", "storage_options"])},
    ),
    "encode": ({"a": NEEDED}, CLUSTER),
    "open_matrix": ({"source": NEEDED}, READING | {"storage_options": None}),
    "convert": (
        {"source": NEEDED, "target": NEEDED},
        {"to": None, "overwrite": False, "storage_options": None, "client": None},
    ),
    "Scheme": (
        dict.fromkeys(["k_a", "k_b", "k_p", "delta_p"], 1)
        | {"groups": None, "points": "auto", "decode": "earliest"},
        {},
    ),
    "Report.save": ({"self": NEEDED, "path": NEEDED}, {}),
    "Report.plot": ({"self": NEEDED, "ax": None}, {}),
}

SCHEME_KEYS = "k_a k_b k_p delta_p groups points decode"
PLAN_KEYS = """scheme reason workers threads stragglers bound shape dtype sparse entries nbytes
    tiles bands rounds memory memory_allowed bytes_read bytes_moved retiled redundancy seconds work
    alternatives"""
REPORT_KEYS = """plan seconds bound amplification tiles tiles_resumed stragglers workers timeline
    decodes tolerance"""
MATRIX_KEYS = "location format shape dtype sparse"
LOADERS = "to_scipy to_numpy to_sparse to_dask"
MEMBERS = {
    "Scheme": f"""{SCHEME_KEYS} workers threshold stragglers group_size group_threshold
        groups_needed weight_a weight_b""",
    "Matrix": f"shape dtype sparse {LOADERS}",
    "Product": f"shape dtype report {LOADERS}",
    "Plan": f"{PLAN_KEYS} run to_dict",
    "Report": f"{REPORT_KEYS} scheme plot save to_dict",
    "Operator": "shape dtype schemes nbytes tolerance close __enter__ __exit__",
}

ERRORS = {
    "GcepcError": "Exception",
    "InputError": "ValueError",
    "StoreError": "OSError",
    "AccuracyError": "ArithmeticError",
    "BudgetError": "MemoryError",
    "ClusterError": "RuntimeError",
}

SETTINGS = {
    **dict.fromkeys(["stragglers", "memory", "scratch", "progress"]),
    "rtol": 1e-10,
    "memory-fraction": 0.7,
    "patience": "3s",
    "wait": "120s",
}

# Each flag with a value that it took, and each command with the flags that it had.
READING_FLAGS = [
    *("--format mtx", "--format triplets", "--columns a,1", "--index-base 1", "--shape 2,3"),
    *("--header", "--no-header", "--delimiter ;", "--decimal ,", "--storage-options {}"),
    *("--json", "--progress", "--no-progress"),
]
CLUSTER_FLAGS = [
    *("--scheduler tcp://h:1", "--scheduler-file f", "--wait 1s", "--rtol 1e-3"),
    *("--tls-ca-file f", "--tls-cert f", "--tls-key f"),
]
JOB_FLAGS = [
    *("--workers 2", "--stragglers 1", "--memory 1GB", "--tiles 2,2", "--tiles 2x2"),
    *("--share-workers", "--k-a 1", "--k-b 1", "--k-p 1", "--delta-p 1", "--groups 1"),
    *("--points auto", "--points equispaced", "--decode earliest", "--decode groups"),
    *CLUSTER_FLAGS,
    *READING_FLAGS,
]
WRITING_FLAGS = [
    "--overwrite",
    *(f"--to {name}" for name in ("gcepc", "csr-zarr", "dense-zarr", "mtx", "npz")),
]
PRODUCT_FLAGS = ["--report r.json", *WRITING_FLAGS, *JOB_FLAGS]
COMMANDS = {
    "demo": ["--json"],
    "crossprod a -o c": PRODUCT_FLAGS,
    "crossprod a b --out c": PRODUCT_FLAGS,
    "matmul a b -o c": PRODUCT_FLAGS,
    "plan a": ["--matmul", "--threads 2", *JOB_FLAGS],
    "plan a b": JOB_FLAGS,
    "convert a b": [*WRITING_FLAGS, *READING_FLAGS],
    "info a": READING_FLAGS,
    "verify a c": ["--matmul", *CLUSTER_FLAGS, *READING_FLAGS],
    "verify a b c": CLUSTER_FLAGS,
}

ADDED_QUERY = {"metric": "dot", "diagonal": True, **dict.fromkeys(["top_k", "threshold", "dtype"])}
ADDED_KEYWORDS = {
    **dict.fromkeys(["crossprod", "matmul", "plan"], ADDED_QUERY | {"min_workers": None}),
    "verify": ADDED_QUERY,
    "encode": {"gram": False, "metric": "dot", "min_workers": None},
    "open_matrix": {"labels": False},
}
ADDED_LOOKING = "row_labels column_labels T nnz diagonal to_pandas __getitem__ __array__"
ADDED_PLAN_KEYS = "metric top_k threshold diagonal"
ADDED_REPORT_KEYS = "operands output"
ADDED_MEMBERS = {
    "Matrix": ADDED_LOOKING,
    "Product": ADDED_LOOKING,
    "Plan": ADDED_PLAN_KEYS,
    "Report": ADDED_REPORT_KEYS,
}
ADDED_SETTINGS = {"min-workers": None}
ADDED_METRICS = "dot", "cosine", "jaccard", "covariance", "correlation"
ADDED_FORMATS = "npy", "h5ad", "parquet", "csv", "tsv"
ADDED_READING_FLAGS = ["--labels", "--shared-labels"]
ADDED_JOB_FLAGS = [
    *(f"--metric {name}" for name in ADDED_METRICS),
    *("--top-k 3", "--threshold 0.5", "--threshold -2", "--no-diagonal", "--dtype float32"),
    *("--min-workers 2", *ADDED_READING_FLAGS),
]
ADDED_WRITING_FLAGS = [f"--to {name}" for name in ADDED_FORMATS]
ADDED_COMMANDS = {
    "crossprod a -o c": ["--transpose", *ADDED_JOB_FLAGS, *ADDED_WRITING_FLAGS],
    "matmul a b -o c": [*ADDED_JOB_FLAGS, *ADDED_WRITING_FLAGS],
    "plan a": ["--transpose", *ADDED_JOB_FLAGS],
    "convert a b": [*ADDED_WRITING_FLAGS, *ADDED_READING_FLAGS],
    "info a": ADDED_READING_FLAGS,
    "show a": ["--row 1", "--row x y --row z", "--limit 3", *READING_FLAGS, *ADDED_READING_FLAGS],
    "verify a c": ["--transpose", *ADDED_JOB_FLAGS],
}


def test_names():
    names = "Matrix Operator Plan Product Report Scheme convert crossprod encode matmul open_matrix"
    assert {*names.split(), "plan", "verify", *ERRORS} <= {*gcepc.__all__}


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_and_their_defaults(name):
    function = gcepc
    for part in name.split("."):
        function = getattr(function, part)
    found, (positional, keywords) = inspect.signature(function).parameters, SIGNATURES[name]
    keywords = keywords | ADDED_KEYWORDS.get(name, {})
    leading = [p for p in found.values() if p.kind == p.POSITIONAL_OR_KEYWORD][: len(positional)]
    assert [(p.name, p.default) for p in leading] == list(positional.items())
    assert {key: found[key].default for key in keywords} == keywords
    added = (p for p in found.values() if p.name not in positional | keywords)
    assert all(p.default is not NEEDED or p.kind == p.VAR_KEYWORD for p in added)


def test_members_of_the_classes(client):
    a = np.ones((4, 2))
    product = gcepc.crossprod(a, client=client)
    with gcepc.encode(a, client=client) as op:
        assert isinstance(op, LinearOperator)
        objects = gcepc.Scheme(), gcepc.open_matrix(a), product, gcepc.plan(a), product.report, op
        for (name, members), thing in zip(MEMBERS.items(), objects, strict=True):
            assert isinstance(thing, getattr(gcepc, name))
            wanted = f"{members} {ADDED_MEMBERS.get(name, '')}".split()
            assert not {member for member in wanted if not hasattr(thing, member)}


def test_errors_settings_and_the_commands_name():
    for name, builtin in ERRORS.items():
        assert {gcepc.GcepcError, getattr(builtins, builtin)} <= {*getattr(gcepc, name).__mro__}
    assert (SETTINGS | ADDED_SETTINGS).items() <= dask.config.get("gcepc").items()
    assert entry_points(group="console_scripts")["gcepc"].load() is cli.main
    assert gcepc.__version__


@pytest.mark.parametrize("line", COMMANDS | ADDED_COMMANDS)
def test_flags(line):
    top = parser()
    for flag in COMMANDS.get(line, []) + ADDED_COMMANDS.get(line, []):
        assert isinstance(top.parse_args(f"{line} {flag}".split()), argparse.Namespace)


def has(document, keys):
    assert set(keys.split()) <= document.keys()
    return document


@pytest.fixture
def keys_of(capsys):
    def run(line, keys, code=0):
        assert cli.main([*line.split(), "--json"]) == code
        return has(json.loads(capsys.readouterr().out), keys)

    return run


def test_json_keys_and_the_codes_of_success_and_a_failed_check(
    client, tmp_path, monkeypatch, keys_of
):
    monkeypatch.chdir(tmp_path)
    sp.save_npz("a.npz", sp.eye_array(3, format="csr") * 2)
    (tmp_path / "t.csv").write_text("row,col\n0,1\n")
    where = f"--scheduler {client.scheduler.address}"
    for line in "crossprod a.npz -o c.zarr", "matmul a.npz a.npz -o d.zarr":
        found = keys_of(f"{line} {where}", "operands product report")
        has(found["operands"][0], f"{MATRIX_KEYS} layout")
        has(found["product"], f"{MATRIX_KEYS} entries tiles")
        report = has(found["report"], REPORT_KEYS)
        has(has(report["plan"], PLAN_KEYS)["scheme"], SCHEME_KEYS)
        has(report["timeline"][0], "worker stage round slot spare start end outcome")
        has(report["decodes"][0], "round time responses used amplification")
    plan = has(keys_of("plan a.npz --workers 9", "operands plan")["plan"], PLAN_KEYS)
    has(plan["alternatives"][0], "scheme seconds")
    assert {"reading", "encoding", "multiplying", "moving and decoding", "writing"} <= {
        *plan["work"]
    }
    assert keys_of("verify a.npz c.zarr", "operands verified reason")["verified"] is True
    assert keys_of("verify a.npz a.npz", "operands verified reason", 1)["verified"] is False
    has(keys_of("convert a.npz a.mtx", "source target")["target"], f"{MATRIX_KEYS} field symmetry")
    table = keys_of("info t.csv", f"{MATRIX_KEYS} index_base shape_from delimiter first_line")
    has(table["columns"], "row column value")
    assert keys_of("info absent.mtx", "error message exit_code", 3)["error"] == "NotFoundError"


def test_added_json_keys_metrics_and_formats(tmp_path, monkeypatch, keys_of):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.csv").write_text("row,col,value\nann,tea,1\nbob,tea,2\nbob,gin,3\n")
    found = keys_of("crossprod t.csv -o c.zarr --top-k 1", "operands product report")
    has(found["operands"][0], "labels")
    has(found["product"], "labels")
    has(has(found["report"], ADDED_REPORT_KEYS)["plan"], ADDED_PLAN_KEYS)
    shown = keys_of("show c.zarr", "matrix rows")
    has(shown["matrix"], MATRIX_KEYS)
    has(has(shown["rows"][0], "row label count entries")["entries"][0], "column label value")
    for metric in ADDED_METRICS:
        assert keys_of(f"plan t.csv --metric {metric}", "plan")["plan"]["metric"] == metric
    for suffix in ADDED_FORMATS:
        has(keys_of(f"convert c.zarr c.{suffix}", "source target")["target"], MATRIX_KEYS)
        assert (tmp_path / f"c.{suffix}").is_file()


@pytest.mark.parametrize(
    ("error", "code"),
    [
        *((gcepc.InputError, 2), (gcepc.StoreError, 3), (gcepc.AccuracyError, 4)),
        *((gcepc.BudgetError, 5), (gcepc.ClusterError, 6), (KeyError, 70)),
        (KeyboardInterrupt, 130),
    ],
)
def test_exit_codes(monkeypatch, error, code):
    def failing(options):
        raise error

    monkeypatch.setitem(commands.COMMANDS, "info", failing)
    assert cli.main(["info", "a"]) == code
