"""An S3 server on loopback. Import the fixture with `from s3_support import s3`."""

import atexit
import contextlib
import functools
import logging
import threading
import urllib.parse
import urllib.request
import uuid
from typing import NamedTuple

import pytest

KEY, SECRET = "dummy-access-key", "dummy-secret-key"


class S3(NamedTuple):
    url: str
    """A prefix with nothing below it, as in s3://bucket/folder."""
    storage_options: dict
    """All that a process needs to reach the server, whatever its environment."""


_watchers = []


@contextlib.contextmanager
def watched(allow=lambda method, path: True):
    """Yield the requests that arrive meanwhile, as (method, bucket/key). Others than `allow`ed
    are denied, as by a policy. A listing's method is LIST, and its key is the prefix.
    """
    seen = []
    _watchers.append((seen, allow))
    try:
        yield seen
    finally:
        _watchers.pop()


def _is_allowed(environ):
    query = urllib.parse.parse_qs(environ["QUERY_STRING"], keep_blank_values=True)
    method, path = environ["REQUEST_METHOD"], environ["PATH_INFO"].lstrip("/")
    if "list-type" in query:
        method, path = "LIST", f"{path}/{query.get('prefix', [''])[0]}"
    for seen, _ in _watchers:
        seen.append((method, path))
    return all(allow(method, path) for _, allow in _watchers)


@functools.cache
def _endpoint():
    """One server for the whole session, however many modules import the fixture."""
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    moto = DomainDispatcherApplication(create_backend_app)

    def application(environ, respond):
        if _is_allowed(environ):
            return moto(environ, respond)
        environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        respond("403 Forbidden", [("Content-Type", "application/xml")])
        body = b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"
        return [] if environ["REQUEST_METHOD"] == "HEAD" else [body]

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    atexit.register(server.shutdown)
    return f"http://127.0.0.1:{server.server_port}"


@pytest.fixture
def s3(monkeypatch):
    """A fresh `S3`, which also unpacks as `url, storage_options`."""
    pytest.importorskip("moto.server")
    pytest.importorskip("s3fs")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    endpoint, bucket = _endpoint(), f"bucket-{uuid.uuid4().hex[:12]}"
    request = urllib.request.Request(f"{endpoint}/{bucket}", method="PUT")
    urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request).close()
    options = {
        "key": KEY,
        "secret": SECRET,
        "endpoint_url": endpoint,
        "client_kwargs": {"region_name": "us-east-1"},
    }
    return S3(f"s3://{bucket}/data", options)
