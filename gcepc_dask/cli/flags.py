"""The command's flags. Nothing heavy is imported here, so that --help is quick."""

from __future__ import annotations

import argparse
import difflib
import json
import re
from typing import Any, NoReturn

from gcepc_storage.errors import InputError

from ..version import __version__
from . import decomposing, steps

READ_OPTIONS = (
    *("format", "columns", "index_base", "shape", "header", "delimiter", "decimal", "labels"),
    *("symmetric", "vectors", "text", "ngrams", "id", "row_labels", "column_labels"),
)
QUERY_OPTIONS = (
    *("metric", "top_k", "threshold", "diagonal", "dtype", "upper", "absolute", "shrink"),
    *("missing", "min_periods"),
)
_METRICS = "dot, cosine, jaccard, tanimoto, dice, covariance, correlation, spearman or euclidean"
SCHEME_OPTIONS = "k_a", "k_b", "k_p", "delta_p", "groups", "points", "decode"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could become ambiguous when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Refuse an unknown flag where it stands, since only that parser knows the near ones."""
        found, rest = super().parse_known_args(args, namespace)
        for word in (word for word in rest if word.startswith("--")):
            flags = re.findall(r"--[a-z][a-z-]+", self.format_usage() + self.format_help())
            close = difflib.get_close_matches(word.partition("=")[0], flags, 1)
            self.error(
                f"unrecognized flag {word}" + (f" (did you mean {close[0]}?)" if close else "")
            )
        return found, rest

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def _pair(text: str) -> tuple[int, int]:
    try:
        first, second = map(int, text.lower().replace("x", ",").split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected two numbers, as in 4,2, not {text!r}") from None
    return first, second


def name_or_position(name: str) -> int | str:
    return int(name) if name.isdecimal() else name


def _columns(text: str) -> list[int | str]:
    return [name_or_position(name.strip()) for name in text.split(",")]


def _object(text: str) -> dict[str, Any]:
    try:
        if isinstance(value := json.loads(text), dict):
            return value
    except ValueError:
        pass
    # The text is not repeated: it may hold credentials.
    raise argparse.ArgumentTypeError('expected a JSON object, as in {"anon": true}')


def _reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
        "reading (the options for text apply to text inputs)"
    ).add_argument
    kinds = ["mtx", "triplets", "dense", "svmlight", "adjacency", "docword", "fps", "fvecs"]
    add("--format", choices=kinds, help="how to read text or Parquet")
    add("--columns", type=_columns, metavar="ROW,COL[,VALUE]", help="by name, or position from 0")
    add("--index-base", type=int, choices=[0, 1], help="of triplets (default 0)")
    add("--shape", type=_pair, metavar="ROWS,COLS", help="of triplets (default: just large enough)")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a table has names first")
    add("--delimiter", metavar="CHAR", help="between the fields of a table")
    add("--decimal", metavar="CHAR", help="the decimal mark, . or ,")
    named: dict[str, Any] = {"dest": "labels", "action": "store_const"}
    add("--labels", const=True, help="the indices of triplets are names, or ids", **named)
    add("--shared-labels", const="shared", help="the same, with one list for both sides", **named)
    add("--symmetric", action="store_const", const=True, help="take each edge both ways")
    add(
        "--vectors",
        type=name_or_position,
        metavar="COLUMN",
        help="of Parquet: its lists are the rows",
    )
    add("--ngrams", type=int, metavar="N", help="read texts, as counts of N characters in a row")
    add(
        "--text",
        type=name_or_position,
        metavar="COLUMN",
        help="holds those texts (default: each line)",
    )
    add(
        "--id",
        type=name_or_position,
        metavar="COLUMN",
        help="names the rows of a table, vectors or texts",
    )
    add("--row-labels", metavar="FILE", help="with a name a line")
    add("--column-labels", metavar="FILE", help="with a name a line")
    add("--storage-options", type=_object, metavar="JSON", help="for fsspec, with URLs")
    command.add_argument(
        "--apply",
        type=steps.step,
        action="append",
        metavar="STEP",
        help="to the rows of each input (for svd and pca, of their stack), in order, and before "
        f"--transpose: {steps.NAMES}",
    )


def _cluster(command: argparse.ArgumentParser, workers: str | None) -> None:
    group = command.add_argument_group("cluster")
    add = group.add_mutually_exclusive_group().add_argument
    add("--scheduler", metavar="ADDRESS", help="of a running cluster, such as tcp://host:8786")
    add("--scheduler-file", metavar="PATH", help="the file that 'dask scheduler' wrote")
    if workers:
        add("--workers", type=int, metavar="N", help=workers)
    add = group.add_argument
    add("--min-workers", type=int, metavar="N", help="wait for this many, and ask for them")
    add("--tls-ca-file", metavar="PATH", help="for a tls:// scheduler: the authority")
    add("--tls-cert", metavar="PATH", help="this client's certificate")
    add("--tls-key", metavar="PATH", help="this client's key")
    add("--wait", metavar="TIME", help="how long to go on with no running worker (default 120s)")
    add(
        "--scratch",
        metavar="FOLDER_OR_URL",
        help="for temporary stores, and for copies of the files that workers cannot see",
    )


def _number(text: str) -> int | float:
    try:
        return int(text) if text.lstrip("+-").isdecimal() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number, not {text!r}") from None


def _answer(command: argparse.ArgumentParser, transposes: bool = True, metric: str = "dot") -> None:
    add = command.add_argument_group("answer").add_argument
    add("--metric", help=f"{_METRICS} (default {metric})")
    add("--top-k", type=int, metavar="K", help="keep only the K best of each row")
    add(
        "--threshold",
        type=_number,
        metavar="T",
        help="keep only values of at least T, or distances of at most T",
    )
    add("--no-diagonal", dest="diagonal", action="store_const", const=False, help="drop (i, i)")
    add("--mask", metavar="PATH", help="keep only the pairs at which this matrix is not zero")
    add("--exclude", metavar="PATH", help="never keep the pairs at which this matrix is not zero")
    add(
        "--within",
        action="append",
        metavar="COLUMN_OR_FILE",
        help="keep only pairs with equal keys, from a column of the table or a file with a key a "
        "line; give it twice if the answer's rows and columns have keys of their own",
    )
    add("--upper", action="store_true", help="keep only (i, j) with j >= i")
    add("--absolute", action="store_true", help="let --threshold and --top-k go by magnitude")
    add("--shrink", type=_number, metavar="H", help="add H to the metric's denominator")
    add("--missing", metavar="HOW", help="zero: NaN counts as 0; pairwise: skip it, pair by pair")
    add("--min-periods", type=int, metavar="N", help="with pairwise, the fewest shared positions")
    add("--dtype", help="of the answer, such as float32")
    if transposes:
        add("--transpose", action="store_true", help="compare rows, not columns: A @ B.T")


def _job(command: argparse.ArgumentParser, tiled: bool = True) -> None:
    add = command.add_argument_group("job").add_argument
    add("--stragglers", type=int, metavar="S", help="workers that may stall for ever (default 1)")
    add("--rtol", type=float, help="the error allowed, relative to column norms (default 1e-10)")
    add("--memory", metavar="SIZE", help="per worker, such as 2GB (default: 70%% of its limit)")
    if tiled:
        add("--tiles", type=_pair, metavar="M,N", help="the grid of output tiles")
    add("--share-workers", action="store_true", help="let a worker play several of the scheme's")
    add = command.add_argument_group("scheme (default: the planner's choice)").add_argument
    if tiled:
        add("--k-a", type=int, metavar="K", help="column panels of A in one share")
        add("--k-b", type=int, metavar="K", help="column panels of B in one share")
    add("--k-p", type=int, metavar="K", help="a worker reads 1/K of the inner dimension")
    add("--delta-p", type=int, metavar="D", help="row blocks in one share")
    add("--groups", type=int, metavar="C", help="default: the fewest that survive --stragglers")
    add("--points", choices=["auto", "equispaced"], help="equispaced is the paper's choice")
    add("--decode", choices=["earliest", "groups"], help="groups is the paper's rule")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="gcepc",
        description="Multiply matrices larger than memory on Dask, whatever workers stall or die.",
        epilog="Exit codes: 0 done, 1 a check failed, 2 bad input, 3 storage, 4 accuracy, "
        "5 memory, 6 cluster, 70 a bug, 130 Ctrl-C, 143 SIGTERM.",
    )
    top.add_argument("--version", action="version", version=f"gcepc-dask {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )
        added.add_argument("--json", action="store_true", help="write only JSON to standard output")
        return added

    command("demo", "multiply on 9 local workers, one of them frozen")
    products = {
        "crossprod": "compute A.T @ B, or A.T @ A",
        "matmul": "compute A @ B",
        "similar": "find the rows of B, or the other rows of A, that are most like each row of A",
    }
    for name, summary in products.items():
        product = command(name, summary)
        product.add_argument("a", metavar="A")
        product.add_argument("b", metavar="B", nargs=None if name == "matmul" else "?")
        product.add_argument(
            "-o", "--out", required=True, metavar="C", help="a store, or a file such as .parquet"
        )
        product.add_argument("--overwrite", action="store_true", help="replace a matrix at C")
        product.add_argument("--report", metavar="PATH", help="save the report, as .json or .html")
        _answer(product, name == "crossprod", "cosine" if name == "similar" else "dot")
        _job(product)
        _cluster(product, "start this many local workers")
        _reading(product)

    for name, summary in decomposing.SUMMARIES.items():
        decomposition = command(name, summary)
        decomposing.add_flags(decomposition, name)
        _job(decomposition, tiled=False)
        _cluster(decomposition, "start this many local workers")
        _reading(decomposition)

    plan = command("plan", "show what crossprod would do, and what it would cost")
    plan.add_argument("a", metavar="A")
    plan.add_argument("b", metavar="B", nargs="?")
    plan.add_argument("--matmul", action="store_true", help="plan A @ B instead")
    plan.add_argument("--threads", type=int, metavar="T", help="of each described worker")
    _answer(plan)
    _job(plan)
    _cluster(plan, "describe a cluster of this many workers")
    _reading(plan)

    convert = command("convert", "copy a matrix to another format")
    convert.add_argument("source", metavar="SRC")
    convert.add_argument("target", metavar="DST")
    formats = [
        "gcepc",
        "csr-zarr",
        "dense-zarr",
        "mtx",
        "npz",
        "npy",
        "h5ad",
        "parquet",
        "csv",
        "tsv",
        "dense-parquet",
        "dense-csv",
        "dense-tsv",
    ]
    for writer in convert, *(commands.choices[name] for name in products):
        writer.add_argument(
            "--compress",
            action=argparse.BooleanOptionalAction,
            help="by default a store is packed where that pays, and .h5ad and .npz are left plain",
        )
    convert.add_argument("--scratch", metavar="FOLDER_OR_URL", help="for the copies --apply makes")
    convert.add_argument("--overwrite", action="store_true", help="replace a matrix at DST")
    for writer in convert, *(commands.choices[name] for name in products | decomposing.SUMMARIES):
        writer.add_argument("--to", choices=formats, help="the format (default: by the suffix)")
    _reading(convert)

    info = command("info", "describe a matrix")
    info.add_argument("source", metavar="PATH")
    _reading(info)

    show = command("show", "print a corner of a matrix, or chosen rows, best first")
    show.add_argument("source", metavar="PATH")
    show.add_argument(
        "--row", action="extend", nargs="+", metavar="LABEL_OR_NUMBER", help="a label comes first"
    )
    show.add_argument("--limit", type=int, default=10, metavar="N", help="entries of each row")
    _reading(show)

    verify = command("verify", "check that C is A.T @ B, or A.T @ A")
    verify.add_argument("a", metavar="A")
    verify.add_argument("b", metavar="B", nargs="?")
    verify.add_argument("c", metavar="C")
    verify.add_argument("--matmul", action="store_true", help="check against A @ B instead")
    verify.add_argument("--rtol", type=float, help="the error allowed (default 1e-10)")
    _answer(verify)
    _cluster(verify, None)
    _reading(verify)

    for name, reader in commands.choices.items():
        if name != "demo":
            reader.add_argument(
                "--progress", action=argparse.BooleanOptionalAction, help="default: on a terminal"
            )
    return top
