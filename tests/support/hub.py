"""A stand-in for the Hugging Face hub on 127.0.0.1, with the few routes that a download needs."""

import hashlib
import json
import re
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

PIECE = 256 * 1024


class StandInHub(ThreadingHTTPServer):
    """`api`, `listing` and `files` set how those routes act: "working", "silent", "trickling", "slow" or a status."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.api = self.listing = self.files = "working"
        self.revisions, self.newest, self.requests, self.closed = {}, {}, [], threading.Event()
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def publish(self, repo, files):
        """Makes `files`, which maps names to bytes, the newest revision, and returns its hash."""
        revision = self.newest[repo] = hashlib.sha1(repr(files).encode()).hexdigest()
        self.revisions[revision] = files
        return revision

    def revision_requests(self):
        return [path for path in self.requests if re.fullmatch(r"/api/(models|datasets)/[^/]+/[^/]+", path)]

    def close(self):
        self.closed.set()
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        hub, path = self.server, urlsplit(self.path).path
        hub.requests.append(path)
        behavior = hub.api if path.startswith("/api/") else hub.files
        if "/tree/" in path and behavior == "working":
            behavior = hub.listing
        with suppress(ConnectionError):
            if behavior == "silent":
                hub.closed.wait()
            elif isinstance(behavior, int):
                self.send_error(behavior)
            elif found := self._find(path):
                self._send(*found, behavior)
            else:
                self.send_error(404)

    do_HEAD = do_GET

    def _find(self, path):
        hub = self.server
        if match := re.fullmatch(r"/api/\w+/[^/]+/[^/]+/tree/(\w+)", path):
            files = hub.revisions[match[1]].items()
            tree = [{"type": "file", "path": name, "size": len(data), "oid": _hash(data)} for name, data in files]
            return json.dumps(tree).encode(), match[1]
        if (match := re.fullmatch(r"/api/\w+/([^/]+/[^/]+)", path)) and (revision := hub.newest.get(match[1])):
            siblings = [{"rfilename": name} for name in hub.revisions[revision]]
            return json.dumps({"id": match[1], "sha": revision, "siblings": siblings}).encode(), revision
        if match := re.fullmatch(r".*/resolve/(\w+)/(.+)", path):
            return hub.revisions[match[1]][match[2]], match[1]
        return None

    def _send(self, body, revision, behavior):
        self.send_response(200)
        for name, value in {"Content-Length": len(body), "ETag": f'"{_hash(body)}"', "X-Repo-Commit": revision}.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command == "HEAD":
            return
        size = {"trickling": 1, "slow": PIECE}.get(behavior, len(body))
        for start in range(0, len(body), size):
            if start and self.server.closed.wait(0.05):
                return
            self.wfile.write(body[start : start + size])

    def log_message(self, *_):
        pass


def _hash(data):
    return hashlib.sha1(data).hexdigest()
