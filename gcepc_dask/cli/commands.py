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

from gcepc_storage.errors import ClusterError, InputError, NotFoundError
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.opening import open_matrix

from .. import settings
from ..coding.scheme import Scheme, surviving, whole_number
from ..display.progress import busy
from ..display.rows import corner_text, rows_text, shown_rows
from .flags import QUERY_OPTIONS, SCHEME_OPTIONS
from .inputs import given, inputs_of, operands_of

if TYPE_CHECKING:
    from distributed import Client

_STARTING_SECONDS = 3.0


@dataclasses.dataclass(frozen=True)
class Outcome:
    text: str
    data: dict[str, Any]
    code: int = 0


def _about(
    operands: list[Matrix | None], text: str, data: dict[str, Any], code: int = 0
) -> Outcome:
    """An outcome that first says how the operands were understood."""
    distinct = [matrix for matrix in dict.fromkeys(operands) if matrix]
    described = {"operands": [matrix.describe() for matrix in distinct]}
    return Outcome("\n".join([*map(repr, distinct), text]), described | data, code)


def _job(options: Namespace) -> dict[str, Any]:
    scheme = None
    if parameters := given(options, *SCHEME_OPTIONS):
        scheme = Scheme(**parameters)
        if options.groups is None:
            wanted = settings.get("stragglers", options.stragglers)
            scheme = surviving(
                scheme, 1 if wanted is None else whole_number("stragglers", wanted, 0)
            )
    names = "stragglers", "rtol", "memory", "tiles", "share_workers", "workers", "progress"
    return {
        "scheme": scheme,
        **given(options, *names, *QUERY_OPTIONS, "min_workers", "scratch", "storage_options"),
    }


@contextlib.contextmanager
def _client(options: Namespace) -> Iterator[Client | None]:
    """The client that the flags or Dask's settings name; None for a cluster of our own."""
    with dask.config.set(
        {f"gcepc.{name}": value for name, value in given(options, "wait").items()}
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

        # Whoever waits for workers may have started the scheduler just now, too.
        is_starting = options.wait is not None or settings.get("min-workers", options.min_workers)
        if file and is_starting:
            _await_file(file)
        for path in filter(None, (file, *tls)):
            # Dask would wait for a scheduler file for ever.
            if not os.path.isfile(path):
                raise NotFoundError(f"There is no file {os.path.abspath(path)}. Check the path.")
        keys = dict(zip(("tls_ca_file", "tls_client_cert", "tls_client_key"), tls, strict=True))
        try:
            security = Security(**{k: v for k, v in keys.items() if v}) if any(tls) else None
            patience = min(30.0, max(1.0, settings.seconds("wait")))
            if not is_starting:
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


def _await_file(path: str) -> None:
    deadline = time.monotonic() + settings.seconds("wait")
    while not os.path.exists(path) and time.monotonic() < deadline:
        time.sleep(0.1)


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
    job, (a, b, pairs) = _job(options), inputs_of(options)
    with _client(options) as client:
        output = given(options, "out", "to", "compress", "overwrite")
        product = getattr(api, options.command)(a, b, client=client, **output, **job, **pairs)
    if options.report:
        product.report.save(options.report)
    data = {"product": open_matrix(product).describe(), "report": product.report.to_dict()}
    return _about([a, b], f"{product!r}\n{product.report!r}\n{_next_steps(product)}", data)


def _decomposition(options: Namespace) -> Outcome:
    from .. import decomposition
    from ..stacking import concat

    # The steps are for the stack, since some of them count over all the rows.
    unchanged = Namespace(**vars(options) | {"apply": None, "transpose": False})
    job, parts = _job(options), operands_of(unchanged, *options.sources)
    matrix: Any = concat(parts) if len(parts) > 1 else parts[0]
    for step in options.apply or ():
        matrix = step(matrix)
    job |= given(options, "scale", "tol", "seed", "out", "to", "overwrite")
    with _client(options) as client:
        decompose = getattr(decomposition, options.command)
        found = decompose(
            matrix.T if options.transpose else matrix, options.k, client=client, **job
        )
    figures = "singular_values", "explained_variance", "explained_variance_ratio"
    data = {name: getattr(found, name).tolist() for name in figures}
    data |= {"scores": found.scores.describe(), "report": found.report.to_dict()}
    return _about(parts, f"{found!r}\n{found.report!r}", data)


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

    job, (a, b, pairs) = _job(options), inputs_of(options)
    with _client(options) as client:
        made = plan(
            a, b, client=client, matmul=options.matmul, threads=options.threads, **job, **pairs
        )
    return _about([a, b], repr(made), {"plan": made.to_dict()})


def _convert(options: Namespace) -> Outcome:
    from ..conversion import convert

    (source,) = operands_of(options, options.source)
    assert source is not None
    output = given(options, "to", "compress", "overwrite", "scratch", "storage_options")
    with busy("converting", options.progress):
        target = convert(source, options.target, **output)
    return Outcome(
        f"{source!r}\n{target!r}\n{_next_steps(target)}",
        {"source": source.describe(), "target": target.describe()},
    )


def _info(options: Namespace) -> Outcome:
    from ..display.text import matrix_text

    (matrix,) = operands_of(options, options.source)
    assert matrix is not None
    return Outcome(matrix_text(matrix), matrix.describe())


def _show(options: Namespace) -> Outcome:
    (matrix,) = operands_of(options, options.source)
    assert matrix is not None
    limit = whole_number("--limit", options.limit, 1)
    rows = shown_rows(matrix, options.row, limit)
    text = rows_text(rows) if options.row or matrix.sparse else corner_text(matrix, limit)
    return Outcome(f"{matrix!r}\n{text}", {"matrix": matrix.describe(), "rows": rows})


def _verify(options: Namespace) -> Outcome:
    from ..api import find_mismatch
    from ..jobs.options import Options

    a, b, pairs = inputs_of(options)
    with _client(options) as client:
        checked = Options.among({**given(options, *vars(options)), **pairs, "client": client})
        mismatch = find_mismatch(a, b, options.c, options.matmul, checked)
    text = f"It is not the product. {mismatch}" if mismatch else "It is the product."
    if checked.requirements.query.selects and not mismatch:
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
    "similar": _product,
    "svd": _decomposition,
    "pca": _decomposition,
    "plan": _plan,
    "convert": _convert,
    "info": _info,
    "show": _show,
    "verify": _verify,
}
