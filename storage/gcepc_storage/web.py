"""What lies at an HTTP address. A web server has no folders, and cannot be asked for a list.

For a folder it may answer 404, 403 or an index page. Some answer 403 for any missing file too.
"""

from __future__ import annotations

from typing import Any

ZARR_METADATA = "zarr.json", ".zgroup", ".zarray"
"""The files by which a folder is known to be there."""

FORBIDDEN = (
    "the server answers 403 Forbidden, as some do for what does not exist. Check the address and "
    "whether its signature has expired, or pass credentials in storage_options"
)

_NOT_SERVED = 403, 404, 410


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
    if page and fs.cat_file(url, start=0, end=256).lstrip().startswith(b"<"):
        # A page in place of such a file is the server's way to say that there is none.
        return None if _path(url).endswith(ZARR_METADATA) else "folder"
    return "folder" if _path(info.get("url", url)).endswith("/") else "file"


async def read_span(fs: Any, url: str, span: range) -> bytes:
    """As much of `span` as the file has. fsspec would not notice a server that ignores ranges."""
    headers = {
        **fs.kwargs.get("headers", {}),
        "Range": f"bytes={span.start}-{span.stop - 1}",
        "Accept-Encoding": "identity",
    }
    session = await fs.set_session()
    async with session.get(fs.encode_url(url), **{**fs.kwargs, "headers": headers}) as response:
        if response.status == 404:
            raise FileNotFoundError(url)
        if response.status == 416:
            return b""
        response.raise_for_status()
        parts, at = [], span.start if response.status == 206 else 0
        async for part in response.content.iter_any():
            parts.append(part[max(0, span.start - at) : span.stop - at])
            at += len(part)
            if at >= span.stop:
                break
        return b"".join(parts)


def _path(url: str) -> str:
    return url.partition("?")[0]
