"""What lies at an HTTP address. A web server has no folders, and cannot be asked for a list.

For a folder it may answer 404, 403 or an index page. Some answer 403 for any missing file too.
"""

from __future__ import annotations

import errno
import math
import re
from typing import Any

from fsspec.asyn import sync

ZARR_METADATA = "zarr.json", ".zgroup", ".zarray"
"""The files by which a folder is known to be there."""

FORBIDDEN = (
    "the server answers 403 Forbidden, as some do for what does not exist. Check the address and "
    "whether its signature has expired, or pass credentials in storage_options"
)

PARTIAL, BEYOND_THE_END = 206, 416

_NOT_SERVED = 403, 404, 410

_SILENCE_SECONDS = 300
"""aiohttp gives a whole request this long. A download may take longer, but may not stall."""


class TransferError(OSError):
    def __init__(self, cause: str) -> None:
        super().__init__(errno.EIO, cause)


def without_compression(url: str, options: dict[str, Any]) -> dict[str, Any]:
    """fsspec's options for `url`, with a request for files as they are stored.

    Otherwise a server may give the size of a file, and then count ranges in a compressed copy.
    """

    def asking(given: dict[str, Any]) -> dict[str, Any]:
        headers = dict(given.get("headers") or {})
        others = {name: x for name, x in headers.items() if name.lower() != "accept-encoding"}
        return {**given, "headers": {**others, "Accept-Encoding": "identity"}}

    if url.startswith(("http://", "https://")):
        return asking(options)
    # In a chain such as simplecache::https://…, each protocol has options of its own.
    chained = (scheme for scheme in ("http", "https") if f"::{scheme}://" in url)
    return options | {scheme: asking(options.get(scheme, {})) for scheme in chained}


def is_forbidden(error: FileNotFoundError) -> bool:
    return getattr(error.__cause__, "status", None) == 403


def served(fs: Any, url: str) -> str | None:
    """Whether the server answers with a "file", with an index page for a "folder", or not."""
    try:
        info = fs.info(url)
    except FileNotFoundError as error:
        # fsspec reports every failure so, even an outage or a wrong password.
        cause = error.__cause__
        if cause is None or getattr(cause, "status", None) in _NOT_SERVED:
            return None
        raise cause from None
    # Some servers call everything HTML, so the content decides.
    page = info.get("mimetype") == "text/html" and info["size"] != 0
    if page and sync(fs.loop, read, fs, url, 0, 256).lstrip().startswith(b"<"):
        # A page in place of such a file is the server's way to say that there is none.
        return None if _path(url).endswith(ZARR_METADATA) else "folder"
    return "folder" if _path(info.get("url", url)).endswith("/") else "file"


def stated_size(fs: Any, url: str) -> int | None:
    """None if the server gives none. One that makes its answers on demand may say 0."""
    return fs.info(url)["size"] or None


async def request(fs: Any, url: str, start: int = 0, stop: int | None = None) -> Any:
    """Ask for the bytes `[start:stop]`. Unless the answer is `PARTIAL` or `BEYOND_THE_END`, it
    is the whole file. fsspec would not notice that.
    """
    if not start and stop is None:
        return await _get(fs, url, {})
    span = str(start) if start < 0 else f"{start}-{'' if stop is None else stop - 1}"
    response = await _get(fs, url, {"Range": f"bytes={span}"})
    if response.status == BEYOND_THE_END or (response.status == PARTIAL and _compressed(response)):
        # A server may have only a compressed copy, of which no part can be read alone.
        response.close()
        whole = await _get(fs, url, {})
        if response.status == PARTIAL or _compressed(whole):
            return whole
        whole.close()
    return response


async def _get(fs: Any, url: str, headers: dict[str, str]) -> Any:
    import aiohttp

    options = {**fs.kwargs, "headers": {**fs.kwargs.get("headers", {}), **headers}}
    if "timeout" not in fs.client_kwargs:
        patience = aiohttp.ClientTimeout(connect=_SILENCE_SECONDS, sock_read=_SILENCE_SECONDS)
        options.setdefault("timeout", patience)
    session = await fs.set_session()
    response = await session.get(fs.encode_url(url), **options)
    if response.status == 404:
        response.release()
        raise FileNotFoundError(url)
    if response.status != BEYOND_THE_END:
        response.raise_for_status()
    return response


def _compressed(response: Any) -> bool:
    return response.headers.get("Content-Encoding", "").lower() not in ("", "identity")


async def read(
    fs: Any, url: str, start: int = 0, stop: int | None = None, largest: float = math.inf
) -> bytes:
    """As much of `[start:stop]` as the file has. A `start` below 0 counts from its end.

    From a server that ignores ranges, no part is read of a file beyond `largest` bytes.
    """
    if start == stop:
        return b""
    return await part_of(await request(fs, url, start, stop), start, stop, largest)


async def part_of(response: Any, start: int, stop: int | None, largest: float = math.inf) -> bytes:
    """The bytes `[start:stop]`, from the answer to a `request` for them."""
    async with response:
        if response.status == BEYOND_THE_END:
            return b""
        if response.status == PARTIAL or (not start and stop is None):
            content: bytes = await response.read()
            _check_range(response, start, len(content))
            return content
        parts, at, first = [], 0, max(0, start)
        async for part in response.content.iter_any():
            parts.append(part[max(0, first - at) : None if stop is None else stop - at])
            at += len(part)
            if max(at, response.content_length or 0) > largest:
                raise TransferError("its server does not answer range requests. Download it first")
            if stop is not None and at >= stop:
                break
        return b"".join(parts)[min(0, start) :]


def _check_range(response: Any, start: int, length: int) -> None:
    stated = re.match(r"bytes (\d+)-(\d+)", response.headers.get("Content-Range", ""))
    if response.status == PARTIAL and stated:
        first, last = map(int, stated.groups())
        if length != last + 1 - first or (start >= 0 and first != start):
            raise TransferError("its server sent another part than was asked for. Try again")


def _path(url: str) -> str:
    return url.partition("?")[0]
