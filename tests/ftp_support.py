"""An FTP server on loopback, whose listings have none of the usual keys for a file's time."""

import contextlib
import subprocess
import sys

_SERVER = """
import logging, sys
from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler
from pyftpdlib.servers import FTPServer

logging.basicConfig(level=logging.ERROR)
FTPHandler.authorizer = DummyAuthorizer()
FTPHandler.authorizer.add_anonymous(sys.argv[1])
server = FTPServer(("127.0.0.1", 0), FTPHandler)
print(server.address[1], flush=True)
server.serve_forever()
"""


@contextlib.contextmanager
def serving_ftp(folder):
    """Yield the URL of `folder`."""
    command = [sys.executable, "-W", "ignore", "-c", _SERVER, folder]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            yield f"ftp://127.0.0.1:{int(server.stdout.readline())}"
        finally:
            server.kill()
