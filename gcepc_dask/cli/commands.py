"""What each subcommand does."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import shlex
import socket
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import dask.config

from gcepc_storage.errors import ClusterError, InapplicableError, InputError, NotFoundError
from gcepc_storage.matrix import Matrix
from gcepc_storage.opening import open_matrix

from .. import settings
from ..coding.scheme import Scheme, surviving, whole_number
from ..display.progress import busy
from ..display.rows import corner_text, rows_text, shown_rows
from .flags import QUERY_OPTIONS, READ_OPTIONS, SCHEME_OPTIONS

if TYPE_CHECKING:
    from distributed import Client

_STARTING_SECONDS = 3.0


@dataclasses.dataclass(frozen=True)
class Outcome:
    text: str
    data: dict[str, Any]
    code: int = 0


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _operands(options: Namespace, *paths: str | None) -> list[Matrix | None]:
    """Open the paths. Each option for reading goes to those that take it, and one must."""
    reading, opened = _given(options, *READ_OPTIONS), {}
    untaken: dict[str, InapplicableError | None] = dict.fromkeys(reading)
    for path in dict.fromkeys(path for path in paths if path is not None):
        kept = dict(reading)
        while path not in opened:
            try:
                with busy("reading", options.progress):
                    matrix = open_matrix(path, storage_options=options.storage_options, **kept)
                opened[path] = matrix
            except InapplicableError as error:
                del kept[error.option]
                if error.option in untaken:
                    untaken[error.option] = error
        untaken = {name: error for name, error in untaken.items() if name not in kept}
    for refusal in filter(None, untaken.values()):
        raise refusal
    if getattr(options, "transpose", False):
        if getattr(options, "matmul", False):
            raise InputError(
                "--transpose makes crossprod give A @ B.T, so it cannot go with --matmul."
            )
        opened = {path: matrix.T for path, matrix in opened.items()}
    return [None if path is None else opened[path] for path in paths]


def _about(
    operands: list[Matrix | None], text: str, data: dict[str, Any], code: int = 0
) -> Outcome:
    """An outcome that first says how the operands were understood."""
    distinct = [matrix for matrix in dict.fromkeys(operands) if matrix]
    described = {"operands": [matrix.describe() for matrix in distinct]}
    return Outcome("\n".join([*map(repr, distinct), text]), described | data, code)


def _job(options: Namespace) -> dict[str, Any]:
    scheme = None
    if parameters := _given(options, *SCHEME_OPTIONS):
        scheme = Scheme(**parameters)
        if options.groups is None:
            wanted = settings.get("stragglers", options.stragglers)
            scheme = surviving(
                scheme, 1 if wanted is None else whole_number("stragglers", wanted, 0)
            )
    names = "stragglers", "rtol", "memory", "tiles", "share_workers", "workers", "progress"
    return {
        "scheme": scheme,
        **_given(options, *names, *QUERY_OPTIONS, "min_workers", "storage_options"),
    }


@contextlib.contextmanager
def _client(options: Namespace) -> Iterator[Client | None]:
    """The client that the flags or Dask's settings name; None for a cluster of our own."""
    with dask.config.set(
        {f"gcepc.{name}": value for name, value in _given(options, "wait").items()}
    ):
        address, file = options.scheduler, options.scheduler_file
        if not (address or file or getattr(options, "workers", None) is not None):
            address = dask.config.get("scheduler-address", None)
        tls = options.tls_ca_file, options.tls_cert, options.tls_key
        if not (address or file):
            if any(tls):
                raise InputError("The --tls flags need --scheduler or --scheduler-file.")
            yield None
            return
        from distributed import Client, Security

        for path in filter(None, (file, *tls)):
            # Dask would wait for a scheduler file for ever.
            if not os.path.isfile(path):
                raise NotFoundError(f"There is no file {os.path.abspath(path)}. Check the path.")
        keys = dict(zip(("tls_ca_file", "tls_client_cert", "tls_client_key"), tls, strict=True))
        try:
            security = Security(**{k: v for k, v in keys.items() if v}) if any(tls) else None
            patience = min(30.0, max(1.0, settings.seconds("wait")))
            if options.wait is None:
                _check_port(address)
            client = Client(address, scheduler_file=file, security=security, timeout=patience)
        except InputError:
            raise
        except Exception as error:
            raise ClusterError(
                f"Cannot connect to the scheduler at {address or file}: {error}. Check that it "
                "runs, and the address and the --tls flags."
            ) from None
        with client:
            yield client


def _check_port(address: str | None) -> None:
    """Dask would try a closed port for half a minute. A scheduler that is starting needs less."""
    host, _, port = (address or "").rpartition("://")[2].rpartition(":")
    deadline = time.monotonic() + _STARTING_SECONDS
    while port.isdecimal() and (address or "").partition("://")[0] in ("tcp", "tls", address):
        try:
            socket.create_connection((host.strip("[]"), int(port)), _STARTING_SECONDS).close()
        except ConnectionRefusedError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.1)
            continue
        except OSError:
            pass
        return


def _product(options: Namespace) -> Outcome:
    from .. import api
    from ..report import report_location

    if options.report:
        report_location(options.report)
    job, (a, b) = _job(options), _operands(options, options.a, options.b)
    with _client(options) as client:
        output = {"out": options.out, "to": options.to, "overwrite": options.overwrite}
        product = getattr(api, options.command)(a, b, client=client, **output, **job)
    if options.report:
        product.report.save(options.report)
    data = {"product": open_matrix(product).describe(), "report": product.report.to_dict()}
    return _about([a, b], f"{product!r}\n{product.report!r}\n{_next_steps(product)}", data)


def _next_steps(written: Any) -> str:
    matrix = open_matrix(written)
    path = shlex.quote(str(matrix.location))
    # A table does not say that its whole numbers are names.
    named = " --labels" * (matrix.format.endswith("triplets") and any(matrix.labels))
    lines = [f"Look at it:       gcepc show {path}{named}"]
    if matrix.format == "gcepc store":
        other = (
            "answer.parquet"
            if matrix.sparse
            else "answer.h5ad"
            if any(matrix.labels)
            else "answer.npy"
        )
        lines += [
            f"In Python:        gcepc_dask.open_matrix({str(matrix.location)!r})",
            f"For other tools:  gcepc convert {path} {other}  (or .csv, .h5ad, .mtx, .npz)",
        ]
    return "\n".join(lines)


def _plan(options: Namespace) -> Outcome:
    from ..api import plan

    job, (a, b) = _job(options), _operands(options, options.a, options.b)
    with _client(options) as client:
        made = plan(a, b, client=client, matmul=options.matmul, threads=options.threads, **job)
    return _about([a, b], repr(made), {"plan": made.to_dict()})


def _convert(options: Namespace) -> Outcome:
    from gcepc_storage.convert import convert

    (source,) = _operands(options, options.source)
    assert source is not None
    output = _given(options, "to", "overwrite", "storage_options")
    with busy("converting", options.progress):
        target = convert(source, options.target, **output)
    return Outcome(
        f"{source!r}\n{target!r}\n{_next_steps(target)}",
        {"source": source.describe(), "target": target.describe()},
    )


def _info(options: Namespace) -> Outcome:
    from ..display.text import matrix_text

    (matrix,) = _operands(options, options.source)
    assert matrix is not None
    return Outcome(matrix_text(matrix), matrix.describe())


def _show(options: Namespace) -> Outcome:
    (matrix,) = _operands(options, options.source)
    assert matrix is not None
    limit = whole_number("--limit", options.limit, 1)
    rows = shown_rows(matrix, options.row, limit)
    text = rows_text(rows) if options.row or matrix.sparse else corner_text(matrix, limit)
    return Outcome(f"{matrix!r}\n{text}", {"matrix": matrix.describe(), "rows": rows})


def _verify(options: Namespace) -> Outcome:
    from ..api import find_mismatch
    from ..jobs.options import Options

    a, b = _operands(options, options.a, options.b)
    with _client(options) as client:
        given = Options.among({**_given(options, *vars(options)), "client": client})
        mismatch = find_mismatch(a, b, options.c, options.matmul, given)
    text = f"It is not the product. {mismatch}" if mismatch else "It is the product."
    if given.requirements.query.selects and not mismatch:
        text += (
            " Every entry that it keeps was computed again. That none is missing was checked in "
            "all rows, or if it has over 16 million cells, in a random sample of them."
        )
    return _about([a, b], text, {"verified": not mismatch, "reason": mismatch}, int(bool(mismatch)))


def _demo(options: Namespace) -> Outcome:
    from .demo import demo

    text, data = demo()
    return Outcome(text, data, 0 if data["correct"] else 1)


COMMANDS: dict[str, Callable[[Namespace], Outcome]] = {
    "demo": _demo,
    "crossprod": _product,
    "matmul": _product,
    "plan": _plan,
    "convert": _convert,
    "info": _info,
    "show": _show,
    "verify": _verify,
}
