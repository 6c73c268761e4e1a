"""Serves an air on loopback, so that nodes in separate processes share it.

A request is a JSON header and, for `transmit` and `write`, one frame of complex64 samples. So is its reply.
"""

import json
import re
import secrets
import threading
import time
from contextlib import closing, suppress
from typing import Any, Self

import numpy as np
import zmq

from sim_backend.air import Air
from sim_backend.streams import SimulatedChunk

MAX_MESSAGE_BYTES = 256 << 20
MAX_CAPTURE = 1 << 22
TIMEOUT_MS = 10_000
RECONNECT_MS = 1000
POLL_S = 0.002  # the air answers one request at a time, so none may wait for another


class AirError(OSError):
    """The served air cannot be reached, or refused a request."""


def _pack(header: dict[str, Any], samples: np.ndarray | None = None) -> list[bytes]:
    if samples is None:
        return [json.dumps(header).encode()]
    return [json.dumps({**header, "rows": len(samples)}).encode(), samples.astype(np.complex64).tobytes()]


def _unpack(frames: list[bytes]) -> tuple[dict[str, Any], Any]:
    header = json.loads(frames[0])
    samples = np.frombuffer(frames[1], np.complex64).reshape(header["rows"], -1) if len(frames) > 1 else None
    return header, samples


class AirServer:
    """Answers requests in a thread for as long as it is entered.

    label: tells this air from one with other settings. Its radios add that to their description, as `air`.
    """

    def __init__(self, air: Air, address: str, label: str = "") -> None:
        address = address.replace("//localhost:", "//127.0.0.1:")
        if not re.fullmatch(r"tcp://127(\.\d{1,3}){3}:(\d+|\*)", address):
            raise AirError(f"the air is served on loopback only, such as tcp://127.0.0.1:5560; not {address}")
        self._air, self._label, self._boot = air, label, secrets.token_hex(8)
        self._socket = zmq.Socket(zmq.Context.instance(), zmq.REP)
        self._socket.linger, self._socket.maxmsgsize = 0, MAX_MESSAGE_BYTES
        try:
            self._socket.bind(address)
        except zmq.ZMQError as error:
            self._socket.close()
            raise AirError(f"cannot serve the air on {address}: {error}; choose another port") from error
        self.address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="air", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()
        self._socket.close()

    def _serve(self) -> None:
        while not self._stop.is_set():
            if self._socket.poll(50):
                try:
                    reply = self._answer(*_unpack(self._socket.recv_multipart()))
                except Exception as error:  # one bad request must not end the air of all nodes
                    reply = _pack({"error": str(error)})
                self._socket.send_multipart(reply)

    def _answer(self, request: dict[str, Any], block: np.ndarray) -> list[bytes]:
        operation, arguments = request["operation"], request["arguments"]
        if operation == "boot":
            return _pack({"result": self._boot})
        if operation in ("begin_trial", "inject", "set_isolation", "on_air", "now"):
            return _pack({"result": getattr(self._air, operation)(**arguments)})
        if operation == "run_until":
            return _pack({"result": self._air.streams.run_until(arguments["end_s"], patience_s=0)})
        radio = self._air.radio(name := arguments.pop("name"))
        if operation in ("open_stream", "read", "write"):
            return self._answer_stream(operation, name, arguments, block)
        if operation == "capture":
            if not 1 <= arguments["count"] <= MAX_CAPTURE:
                raise ValueError(f"a capture holds 1 to {MAX_CAPTURE} samples")
            return _pack({"result": None}, radio.capture(arguments["count"]))
        if operation == "describe":
            return _pack({"result": radio.describe() | {"air": self._label}})
        if operation == "transmit":
            arguments["block"] = block
        elif operation not in ("configure", "mute"):
            raise ValueError(f"unknown operation {operation!r}")
        return _pack({"result": getattr(radio, operation)(**arguments)})

    def _answer_stream(
        self, operation: str, name: str, arguments: dict[str, Any], block: np.ndarray
    ) -> list[bytes]:
        if operation == "open_stream":
            self._air.radio(name).open_stream(**arguments)
        elif operation == "write":
            self._air.streams.of(name).write(block, arguments["time"])
        elif chunk := self._air.streams.of(name).read(min(arguments["count"], MAX_CAPTURE), patience_s=0):
            return _pack({"result": vars(chunk) | {"samples": None}}, chunk.samples)
        return _pack({"result": None})


class _Line:
    """A connection to a served air, for one thread at a time."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._socket = zmq.Socket(zmq.Context.instance(), zmq.REQ)
        # After a timeout the next request may go out, and the late reply is not taken for its own.
        self._socket.linger, self._socket.req_relaxed, self._socket.req_correlate = 0, 1, 1
        self._socket.sndtimeo = self._socket.rcvtimeo = TIMEOUT_MS
        self._socket.immediate = 1  # sending waits for a connection, and so shows an air that has gone
        self._socket.connect(address)

    def call(self, operation: str, block: np.ndarray | None = None, **arguments: Any) -> Any:
        result, samples = self.exchange(operation, block, arguments)
        return result if samples is None else samples.copy()

    def exchange(
        self, operation: str, block: np.ndarray | None, arguments: dict[str, Any]
    ) -> tuple[Any, Any]:
        try:
            self._socket.send_multipart(_pack({"operation": operation, "arguments": arguments}, block))
            header, samples = _unpack(self._socket.recv_multipart())
        except zmq.Again:
            raise AirError(
                f"no simulated air answers at {self._address}; start it with `testbed air`"
            ) from None
        self._socket.sndtimeo = RECONNECT_MS
        if "error" in header:
            raise AirError(f"the air at {self._address} refused: {header['error']}")
        return header["result"], samples

    def close(self) -> None:
        self._socket.close()


class RemoteAir:
    """A served air, with the methods of `Air` that a lab needs."""

    def __init__(self, address: str) -> None:
        self.address = address
        self._boot: str | None = None

    def check_unbroken(self) -> None:
        """Raise AirError if the air has restarted since the first call of this."""
        boot = self._call("boot")
        self._boot = self._boot or boot
        if boot != self._boot:
            raise AirError(
                f"the air at {self.address} has restarted, perhaps with other settings, so the trial under way is "
                "void; go on with --resume, which checks them"
            )

    def _call(self, operation: str, **arguments: Any) -> Any:
        with closing(_Line(self.address)) as line:
            return line.call(operation, None, **arguments)

    def begin_trial(self, trial: int, seed: int | None = None) -> None:
        self._call("begin_trial", trial=trial, seed=seed)

    def inject(self, fault: str) -> None:
        self._call("inject", fault=fault)

    def set_isolation(self, isolation_db: float) -> None:
        self._call("set_isolation", isolation_db=isolation_db)

    def on_air(self, name: str) -> bool:
        return self._call("on_air", name=name)

    def now(self) -> float:
        return self._call("now")

    def run(self, seconds: float) -> None:
        with closing(_Line(self.address)) as line:
            end_s = line.call("now") + seconds
            while not line.call("run_until", end_s=end_s):
                time.sleep(POLL_S)

    def radio(self, name: str) -> "RemoteRadio":
        self._call("mute", name=name)
        return RemoteRadio(self.address, name)


class RemoteRadio:
    """A simulated radio in a served air. It fits the testbed's `StreamingRadio` protocol, and is its own stream."""

    def __init__(self, address: str, name: str) -> None:
        self._air, self._name = _Line(address), name

    def describe(self) -> dict[str, Any]:
        return self._air.call("describe", name=self._name)

    def configure(self, **wanted: float) -> dict[str, float]:
        return self._air.call("configure", None, name=self._name, **wanted)

    def transmit(self, block: np.ndarray) -> None:
        self._air.call("transmit", block, name=self._name)

    def capture(self, count: int) -> np.ndarray:
        return self._air.call("capture", name=self._name, count=count)

    def open_stream(self, **arguments: Any) -> Self:
        self._air.call("open_stream", None, name=self._name, **arguments)
        return self

    def read(self, count: int) -> SimulatedChunk | None:
        fields, samples = self._air.exchange("read", None, {"name": self._name, "count": count})
        if fields is None:
            time.sleep(POLL_S)
            return None
        return SimulatedChunk(**fields | {"samples": samples})

    def write(self, block: np.ndarray, time: int) -> None:
        self._air.call("write", block, name=self._name, time=time)

    def mute(self) -> None:
        self._air.call("mute", name=self._name)

    def close(self) -> None:
        # Nothing is left to mute if the air has gone, or if this radio is closed already.
        with closing(self._air), suppress(AirError, zmq.ZMQError):
            self.mute()
