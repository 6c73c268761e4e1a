"""Answers the requests of soapy_module.cpp, which describes their form."""

import time
from typing import Any

from sim_backend.emulators.server import ClientLink, Server
from sim_backend.emulators.soapy_device import TX, SoapyDevice, SoapyPluto
from sim_backend.emulators.soapy_streams import RxStream, TxStream

_DEVICE_METHODS = ("info", "span", "has", "get", "set", "sensor", "time")


class _SoapySession:
    """One connection: to the device, or to one of its streams."""

    def __init__(self, device: SoapyDevice, server: Server) -> None:
        self._device, self._server = device, server
        self._stream: RxStream | TxStream | None = None
        self._has_claim = False

    def run(self, connection: ClientLink) -> None:
        try:
            while True:
                size, *words = connection.line().split()
                data = connection.read(int(size))
                if self._is_gone(words):
                    return
                try:
                    with self._device.medium.lock:
                        result, data, blocks_s = self._execute(words, data)
                    verdict = "ok"
                except (ValueError, KeyError, TypeError, ZeroDivisionError) as error:
                    verdict, result, data, blocks_s = "error", error, b"", 0
                if blocks_s:
                    time.sleep(min(blocks_s, 1))
                connection.send(f"{len(data)} {verdict} {result}\n".encode() + data)
        except ValueError:
            pass  # not our module
        finally:
            with self._device.medium.lock:
                self._release()

    def _is_gone(self, words: list[str]) -> bool:
        with self._device.medium.lock:
            if words[:1] in (["read"], ["write"]) and self._device.strikes("unplug"):
                self._device.unplug()
                self._server.drop_clients()
            return self._device.unplugged

    def _release(self) -> None:
        """A host that has gone feeds no stream and holds no claim. A Pluto's LO stays as it was."""
        device = self._device
        if self._has_claim:
            device.claimed = self._has_claim = False
        if self._stream is device.rx:
            device.rx = None
        if self._stream is device.tx:
            if isinstance(self._stream, TxStream) and self._stream.is_live:
                self._stream.deactivate()
            device.tx = None
            device.update()
        self._stream = None

    def _execute(self, words: list[str], data: bytes) -> tuple[Any, bytes, float]:
        device, stream = self._device, self._stream
        result: Any = 0
        match words:
            case [method, *arguments] if method in _DEVICE_METHODS:
                result = getattr(device, method)(*arguments)
            case ["claim"]:
                if device.claimed:
                    raise ValueError("another program has claimed the device")
                device.claimed = self._has_claim = True
            case ["setup", direction, channels, block_size] if stream is None:
                self._set_up(int(direction) == TX, int(channels), int(block_size))
            case ["release" | "close"]:
                if isinstance(stream, TxStream) and isinstance(device, SoapyPluto):
                    device.lo_on = False
                self._release()
            case ["activate", flags, time_ns, count] if stream:
                result = stream.activate(int(flags), int(time_ns), int(count))
            case ["deactivate"] if stream:
                result = stream.deactivate()
            case ["read", count, timeout_us] if isinstance(stream, RxStream):
                return stream.read(int(count), int(timeout_us) / 1e6)
            case ["write", count, flags, time_ns, timeout_us] if isinstance(stream, TxStream):
                taken, blocks_s = stream.write(
                    data, int(count), int(flags), int(time_ns), int(timeout_us) / 1e6
                )
                return taken, b"", blocks_s
            case ["status", timeout_us] if isinstance(stream, TxStream):
                result = stream.status(int(timeout_us))
            case _:
                raise ValueError(f"unsupported request {' '.join(words)}")
        return result, b"", 0

    def _set_up(self, transmit: bool, channels: int, block_size: int) -> None:
        device = self._device
        if not 0 < channels <= device.channels or block_size < 1:
            raise ValueError("invalid channel selection")
        if (device.tx if transmit else device.rx) is not None:
            raise ValueError("that stream exists already")
        if channels > 1 and device.values["MasterClockRate", TX, 0] > 30.72e6:
            raise ValueError("two channels allow a master clock of at most 30.72 MHz")
        device.counts["tx_streams" if transmit else "rx_streams"] += 1
        if transmit:
            self._stream = device.tx = TxStream(device, channels)
        else:
            self._stream = device.rx = RxStream(device, channels, block_size)


def serve_soapy(device: SoapyDevice) -> Server:
    """Start serving a device to the module `fdaf_emulator`."""
    server: Server = Server(lambda connection: _SoapySession(device, server).run(connection))
    return server
