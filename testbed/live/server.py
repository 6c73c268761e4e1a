"""Serves a board on loopback, from a thread of its own. It answers GET alone, so no browser can change anything."""

import asyncio
import errno
import logging
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import msgspec
from tornado import httpserver, web

from testbed.errors import InputError
from testbed.live.board import Board

USUAL_PORT = 8050
# Any port, since an SSH tunnel may have another. A page elsewhere that points its own name at 127.0.0.1 is refused.
HOSTS = ("127.0.0.1", "localhost", "[::1]")
POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
FAREWELL_S = 1.0  # for an open page to learn how the command has ended
_PAGE = Path(__file__).parent / "page"


class _Guarded(web.RequestHandler):
    SUPPORTED_METHODS = ("GET",)

    def set_default_headers(self) -> None:
        self.set_header("Content-Security-Policy", POLICY)
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Cross-Origin-Resource-Policy", "same-origin")

    def prepare(self) -> None:
        if "Host" not in self.request.headers or self.request.host_name not in HOSTS:
            self.set_status(403)
            self.finish("This page answers only as 127.0.0.1 or localhost.\n")

    def log_exception(self, *_: Any) -> None:
        """What a browser gets wrong is no matter for the operator's terminal."""


class _File(_Guarded):
    def initialize(self, content: bytes, kind: str) -> None:
        self._content, self._kind = content, kind

    def get(self) -> None:
        self.set_header("Content-Type", f"{self._kind}; charset=utf-8")
        self.write(self._content)


class _State(_Guarded):
    def initialize(self, server: "_Server") -> None:
        self._server = server

    def get(self) -> None:
        known = self.get_query_argument("known", "")
        state = self._server.board.snapshot(int(known) if known.isdecimal() and len(known) < 18 else None)
        self.set_header("Content-Type", "application/json")
        self.set_header("Cache-Control", "no-store")
        self.finish(msgspec.json.encode(state))
        self._server.asked_s = time.monotonic()
        if state["status"] != "running":
            self._server.told_the_end.set()


class _Unknown(_Guarded):
    def get(self) -> None:
        raise web.HTTPError(404)


class _Server:
    def __init__(self, board: Board, listening: socket.socket) -> None:
        self.board, self._socket = board, listening
        self.asked_s, self.told_the_end = -float("inf"), threading.Event()
        self._loop, self._stop = asyncio.new_event_loop(), asyncio.Event()
        self._thread = threading.Thread(target=self._run, name="live page", daemon=True)

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._serve())

    async def _serve(self) -> None:
        plotly = distribution("plotly").locate_file("plotly/package_data/plotly.min.js")
        files = {
            "/": (_PAGE / "index.html", "text/html"),
            "/live.css": (_PAGE / "live.css", "text/css"),
            "/live.js": (_PAGE / "live.js", "text/javascript"),
            "/charts.js": (_PAGE / "charts.js", "text/javascript"),
            "/plotly.js": (Path(str(plotly)), "text/javascript"),
        }
        routes: list[Any] = [
            (route, _File, {"content": path.read_bytes(), "kind": kind})
            for route, (path, kind) in files.items()
        ]
        app = web.Application(
            [*routes, ("/state", _State, {"server": self})], default_handler_class=_Unknown, log_function=id
        )
        server = httpserver.HTTPServer(app, max_body_size=1024, idle_connection_timeout=30)
        self._socket.setblocking(False)
        server.add_socket(self._socket)
        await self._stop.wait()
        server.stop()
        await server.close_all_connections()

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        if self.board.ended and time.monotonic() < self.asked_s + 2 * FAREWELL_S:
            self.told_the_end.wait(FAREWELL_S)
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join(FAREWELL_S)


def _listen(port: int | None) -> socket.socket:
    try:
        return socket.create_server(("127.0.0.1", USUAL_PORT if port is None else port))
    except OSError as error:
        if port is None and error.errno == errno.EADDRINUSE:
            return _listen(0)
        raise InputError(
            f"--port: cannot listen on {port}: {os.strerror(error.errno or 0)}. Choose another, or 0 for any"
        ) from None


@contextmanager
def serve(board: Board, port: int | None = None) -> Iterator[str]:
    """Yield the page's address. port: 0 takes any; None takes the usual one if that is free."""
    logging.getLogger("tornado.general").setLevel(logging.ERROR)
    listening = _listen(port)
    server = _Server(board, listening)
    server.start()
    try:
        yield f"http://127.0.0.1:{listening.getsockname()[1]}/"
    finally:
        server.stop()
