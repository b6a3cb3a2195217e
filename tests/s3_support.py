"""An S3 server on loopback. Import the fixture with `from s3_support import s3`."""

import atexit
import functools
import logging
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


@functools.cache
def _endpoint():
    """One server for the whole session, however many modules import the fixture."""
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    atexit.register(server.stop)
    return "http://{}:{}".format(*server.get_host_and_port())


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
