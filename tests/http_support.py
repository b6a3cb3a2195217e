"""A web server on loopback."""

import contextlib
import functools
import gzip
import http.server
import os
import re
import threading


class _Handler(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def do_HEAD(self):
        self.do_GET()

    def do_GET(self):
        path, server = self.translate_path(self.path), self.server
        if not os.path.isfile(path):
            status = server.folders if os.path.isdir(path) else server.missing
            return self._answer(status, b"<html>Index</html>", {"Content-Type": "text/html"})
        with open(path, "rb") as file:
            content = file.read()
        headers = {"Last-Modified": self.date_time_string(os.path.getmtime(path))}
        offered = server.gzip == "offered" and "gzip" in self.headers.get("Accept-Encoding", "")
        if offered or server.gzip == "always":
            content, headers["Content-Encoding"] = gzip.compress(content, 1, mtime=0), "gzip"
        wanted = re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))
        if not (wanted and server.ranges):
            return self._answer(200, content, headers)
        first, last = wanted.groups()
        part = (
            slice(int(first), int(last) + 1 if last else None) if first else slice(-int(last), None)
        )
        if not (span := range(len(content))[part]):
            return self._answer(416, b"", {})
        headers["Content-Range"] = f"bytes {span[0]}-{span[-1]}/{len(content)}"
        return self._answer(206, content[part], headers)

    def _answer(self, status, content, headers):
        self.send_response(status)
        if self.command in self.server.sizes:
            headers["Content-Length"] = len(content)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            with contextlib.suppress(ConnectionError):
                self.wfile.write(content[: self.server.cut])


@contextlib.contextmanager
def serving(
    folder, folders=404, missing=404, ranges=True, sizes=("HEAD", "GET"), gzip="never", cut=None
):
    """Yield the URL of `folder`. `folders` and `missing` are the statuses of what is no file.

    `sizes` are the methods that get a Content-Length. `gzip` is "never", "offered" or "always",
    and ranges then count compressed bytes, as in nginx. An answer ends after `cut` bytes.
    """
    handler = functools.partial(_Handler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.folders, server.missing, server.ranges = folders, missing, ranges
        server.sizes, server.gzip, server.cut = sizes, gzip, cut
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
