"""A TCP server on loopback, with a thread for each connection."""

import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from io import BufferedReader

LOOPBACK = "127.0.0.1"
LONGEST_LINE = 4096
LARGEST_PAYLOAD = 16 << 20


class ClientLink:
    """One client. Reading raises ConnectionError when it has gone."""

    def __init__(self, link: socket.socket, reader: BufferedReader) -> None:
        self.link, self._reader = link, reader
        self.send = link.sendall

    def line(self) -> str:
        """Return the next line, without its ending."""
        line = self._reader.readline(LONGEST_LINE)
        if not line.endswith(b"\n"):
            raise ConnectionError
        return line.decode(errors="replace").rstrip("\r\n")

    def read(self, size: int) -> bytes:
        """Return exactly `size` bytes."""
        if not 0 <= size <= LARGEST_PAYLOAD or len(data := self._reader.read(size)) < size:
            raise ConnectionError
        return data


class Server:
    """Calls `serve` for each client, on a free port, until closed."""

    def __init__(self, serve: Callable[[ClientLink], None]) -> None:
        self._serve = serve
        self._listener = socket.create_server((LOOPBACK, 0))
        self.port: int = self._listener.getsockname()[1]
        self.address = f"{LOOPBACK}:{self.port}"
        self._clients: dict[socket.socket, threading.Thread] = {}
        self._closing = False
        self._thread = threading.Thread(target=self._accept, name="emulator", daemon=True)
        self._thread.start()

    def _accept(self) -> None:
        while True:
            link, _ = self._listener.accept()
            if self._closing:
                link.close()
                return
            self._clients[link] = thread = threading.Thread(target=self._run, args=(link,), daemon=True)
            thread.start()

    def _run(self, link: socket.socket) -> None:
        try:
            with link, link.makefile("rb") as reader, suppress(OSError):
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._serve(ClientLink(link, reader))
        finally:
            del self._clients[link]

    def drop_clients(self) -> None:
        """Cut every connection."""
        for link in list(self._clients):
            with suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        """Stop listening, cut every connection, and wait for their threads."""
        if self._closing:
            return
        self._closing = True
        with suppress(OSError):
            socket.create_connection(self._listener.getsockname()).close()  # wakes accept()
        self._thread.join()
        self._listener.close()
        threads = list(self._clients.values())
        self.drop_clients()
        for thread in threads:
            thread.join()
