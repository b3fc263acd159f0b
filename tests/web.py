"""A real HTTP server on loopback, whose answers each test scripts."""

import contextlib
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit


@dataclass
class Reply:
    body: bytes = b""
    status: int = 200
    kind: str = "audio/wav"
    headers: dict = field(default_factory=dict)
    stop_after: int | None = None
    stalls: bool = False
    states_length: bool = True


class Site:
    def __init__(self):
        self.requests = []
        self._replies = {}
        self._closing = threading.Event()
        site = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                with contextlib.suppress(ConnectionError):
                    site._answer(self)

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.root = f"http://127.0.0.1:{self._server.server_port}"

    def serve(self, path, *replies):
        """The replies are given in turn, and the last one for ever. Returns the URL."""
        self._replies[path] = list(replies)
        return self.root + path

    def hits(self, path):
        return sum(urlsplit(asked).path == path for asked, _ in self.requests)

    def _answer(self, handler):
        self.requests.append((handler.path, handler.headers))
        queue = self._replies.get(urlsplit(handler.path).path, [Reply(status=404)])
        reply = queue.pop(0) if len(queue) > 1 else queue[0]
        handler.send_response(reply.status)
        length = {"Content-Length": len(reply.body)} if reply.states_length else {}
        for name, value in {"Content-Type": reply.kind, **length, **reply.headers}.items():
            handler.send_header(name, value)
        handler.end_headers()
        handler.wfile.write(reply.body[: reply.stop_after])
        if reply.stalls:
            self._closing.wait(60)

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._closing.set()
        self._server.shutdown()
        self._server.server_close()
