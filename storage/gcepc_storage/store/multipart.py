"""A file that is sent to S3 in parts, so that it is never held whole.

s3fs's own files would send one part at a time, and stop their writer meanwhile.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any

from ..places.location import Location


class Multipart:
    """`start_part` and `start_end` each return a function that waits for their request."""

    def __init__(self, file: Location) -> None:
        self._file = file
        self._fs, self._path = file.filesystem()
        self._parts: list[Future[Any]] = []
        self._created = self._start(self._call("create_multipart_upload"))
        self.complete = False

    def start_part(self, content: bytes) -> Callable[[], None]:
        sending = self._request("upload_part", PartNumber=len(self._parts) + 1, Body=content)
        self._parts.append(self._start(sending))
        return self._waiter(self._parts[-1])

    def start_end(self) -> Callable[[], None]:
        return self._waiter(self._start(self._end()))

    def abort(self) -> None:
        """Have the server drop the parts, which no listing shows."""
        # A policy may not allow it, and the failure that led here matters more.
        with contextlib.suppress(Exception):
            self._start(self._request("abort_multipart_upload")).result()

    async def _end(self) -> None:
        sent = await asyncio.gather(*map(asyncio.wrap_future, self._parts))
        parts = [{"PartNumber": at, "ETag": part["ETag"]} for at, part in enumerate(sent, 1)]
        await self._request("complete_multipart_upload", MultipartUpload={"Parts": parts})
        self._fs.invalidate_cache(self._path)
        self.complete = True

    async def _request(self, method: str, **arguments: Any) -> Any:
        created = await asyncio.wrap_future(self._created)
        return await self._call(method, UploadId=created["UploadId"], **arguments)

    async def _call(self, method: str, **arguments: Any) -> Any:
        bucket, _, key = self._path.partition("/")
        return await self._fs._call_s3(method, Bucket=bucket, Key=key, **arguments)

    def _start(self, call: Coroutine[Any, Any, Any]) -> Future[Any]:
        return asyncio.run_coroutine_threadsafe(call, self._fs.loop)

    def _waiter(self, request: Future[Any]) -> Callable[[], None]:
        return self._file.naming_errors("write")(request.result)
