"""A web server on loopback that can be told to misbehave, and a library published on it."""

import contextlib
import hashlib
import http.server
import json
import re
import tarfile
import threading


class _Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        fault = server.faults.pop(0) if server.faults else None
        asked = re.fullmatch(r"bytes=(\d+)-", self.headers.get("Range", ""))
        start = int(asked[1]) if asked and server.resumes else 0
        server.requests.append((self.path, start))
        path = server.folder / self.path.lstrip("/")
        if isinstance(fault, int) or not path.is_file():
            return self.send_error(fault or 404)
        if fault == "redirect":
            return self._answer(302, {"Location": self.path, "Content-Length": 0}, b"")
        whole = path.read_bytes()
        if start >= len(whole):
            return self.send_error(416)
        body = {"sign in": b"<html>Sign in</html>", "long": whole * 2, "garbled": whole[::-1]}.get(fault, whole)[start:]
        headers = {"Content-Length": len(body)}
        if start:
            headers["Content-Range"] = f"bytes {start}-{len(whole) - 1}/{len(whole)}"
        self._answer(206 if start else 200, headers, body[: len(body) // 2] if fault in ("cut", "stall") else body)
        if fault == "stall":
            self.rfile.read(1)  # until the client gives up

    def _answer(self, status, headers, body):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, str(value))
        self.end_headers()
        with contextlib.suppress(ConnectionError):
            self.wfile.write(body)

    def log_message(self, *arguments):
        pass


@contextlib.contextmanager
def serving(folder):
    """The server has `url`, `requests` (path and first byte) and `faults`, of which each request takes one."""
    folder.mkdir(parents=True, exist_ok=True)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.folder, server.faults, server.requests, server.resumes = folder, [], [], True
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def write_catalogue(file, url, name, places, **fields):
    """A catalogue beside `file`, of one library that is this one download."""
    content = file.read_bytes()
    download = {
        "url": f"{url}/{file.name}",
        "bytes": len(content),
        "checksum": f"sha256:{hashlib.sha256(content).hexdigest()}",
        "unpack": places,
    }
    entry = {"title": name.title(), "suits": "Tests.", "atlases": 1, "terms": "For tests.", "credit": "Nobody."}
    path = file.with_name("catalogue.json")
    path.write_text(json.dumps({"format_version": 1, "libraries": {name: entry | {"downloads": [download]} | fields}}))
    return path


def publish(library, served, url, name="hippocampus"):
    """Pack a library folder into `served`, and give its catalogue. A built-in name keeps its words and structures."""
    from atlasfusion.io.public.catalogue import BUILT_IN

    with tarfile.open(served / f"{name}.tar", "w", dereference=True) as archive:
        archive.add(library, "library")
    fields = json.loads(BUILT_IN.read_bytes())["libraries"].get(name, {})
    fields.pop("downloads", None)
    fields["atlases"] = len(list((library / "images").iterdir()))
    return write_catalogue(served / f"{name}.tar", url, name, {"library": "."}, **fields)
