"""The part of SoapySDR's Python bindings that the driver uses, on its C library, for any Python version.

Each call has been checked against lib/DeviceC.cpp of SoapySDR 0.8.1.
"""

import ctypes
from collections.abc import Sequence
from ctypes import POINTER, byref, c_bool, c_char_p, c_double, c_int, c_long, c_longlong, c_size_t, c_void_p
from ctypes.util import find_library
from typing import Any, NamedTuple

from testbed.radios.base import Samples

# The methods bear the names that SoapySDR gives them.


class _Kwargs(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("keys", POINTER(c_char_p)), ("values", POINTER(c_char_p)))


class _Range(ctypes.Structure):
    _fields_ = (("low", c_double), ("high", c_double), ("increment", c_double))

    def minimum(self) -> float:
        return self.low

    def maximum(self) -> float:
        return self.high

    def step(self) -> float:
        return self.increment


class _Result(NamedTuple):
    ret: int
    flags: int
    timeNs: int
    chanMask: int = 0


_CHANNEL = (c_int, c_size_t)
_PLAIN: dict[str, tuple[Any, ...]] = {  # the result, then the arguments after the device
    "getDriverKey": (str,),
    "getHardwareKey": (str,),
    "getNumChannels": (c_size_t, c_int),
    "closeStream": (c_int, c_void_p),
    "activateStream": (c_int, c_void_p, c_int, c_longlong, c_size_t),
    "deactivateStream": (c_int, c_void_p, c_int, c_longlong),
    "getGainRange": (_Range, *_CHANNEL),
    "setAntenna": (c_int, *_CHANNEL, str),
    "getAntenna": (str, *_CHANNEL),
    "setMasterClockRate": (c_int, c_double),
    "getMasterClockRate": (c_double,),
    "hasHardwareTime": (c_bool, str),
    "getHardwareTime": (c_longlong, str),
    "setHardwareTime": (c_int, c_longlong, str),
}
for _name in ("Gain", "SampleRate", "Bandwidth"):
    _PLAIN |= {f"set{_name}": (c_int, *_CHANNEL, c_double), f"get{_name}": (c_double, *_CHANNEL)}
for _name in ("GainMode", "DCOffsetMode", "IQBalanceMode"):
    _PLAIN |= {f"{verb}{_name}": (c_bool, *_CHANNEL) for verb in ("has", "get")}
# SoapySDRDevice_setIQBalanceMode is left out: it calls setIQBalance, and would write a correction of 0 or 1.
for _name in ("GainMode", "DCOffsetMode"):
    _PLAIN[f"set{_name}"] = (c_int, *_CHANNEL, c_bool)
for _name in ("ClockSource", "TimeSource"):
    _PLAIN |= {f"set{_name}": (c_int, str), f"get{_name}": (str,)}


def _kwargs(items: dict[str, str]) -> _Kwargs:
    array = c_char_p * len(items)
    return _Kwargs(len(items), array(*map(str.encode, items)), array(*map(str.encode, items.values())))


def _addresses(rows: Sequence[Samples]) -> Any:
    return (c_void_p * len(rows))(*(row.ctypes.data for row in rows))


class Library:
    """Stands in for the module `SoapySDR`."""

    def __init__(self) -> None:
        name = find_library("SoapySDR")
        if name is None:
            raise OSError("libSoapySDR was not found")
        self._c = ctypes.CDLL(name)
        abi = self.call("SoapySDR_getABIVersion", c_char_p).decode()
        if not abi.startswith("0.8"):
            raise OSError(f"its interface is version {abi}, not 0.8")

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        """Call a function with ctypes values. A result of type `str` is an allocated string, and is freed."""
        function = self._c[name]  # Indexing makes a new object, so threads do not share its result type.
        function.restype = c_void_p if result is str else result
        value = function(*arguments)
        if result is not str:
            return value
        text = ctypes.string_at(value).decode(errors="replace") if value else ""
        self.call("SoapySDR_free", None, c_void_p(value))
        return text

    def checked(self, name: str, result: Any, *arguments: Any) -> Any:
        """Call a device function, and raise what it caught."""
        value = self.call(f"SoapySDRDevice_{name}", result, *arguments)
        if self.call("SoapySDRDevice_lastStatus", c_int):
            raise RuntimeError(self.call("SoapySDRDevice_lastError", c_char_p).decode(errors="replace"))
        return value

    def getLibVersion(self) -> str:
        return self.call("SoapySDR_getLibVersion", c_char_p).decode()

    def loadModule(self, path: str) -> str:
        return self.call("SoapySDR_loadModule", str, path.encode())

    def setLogLevel(self, level: int) -> None:
        self.call("SoapySDR_setLogLevel", None, level)

    def Device(self, arguments: str) -> "_Device":
        return _Device(self, c_void_p(self.checked("makeStrArgs", c_void_p, arguments.encode())))


class _Device:
    def __init__(self, library: Library, handle: c_void_p) -> None:
        self._library = library
        self._handle = handle

    def _call(self, name: str, result: Any, *arguments: Any) -> Any:
        return self._library.checked(name, result, self._handle, *arguments)

    def __getattr__(self, name: str) -> Any:
        if name not in _PLAIN:
            raise AttributeError(name)
        result, *types = _PLAIN[name]
        return lambda *values: self._call(
            name,
            result,
            *(v.encode() if kind is str else kind(v) for kind, v in zip(types, values, strict=True)),
        )

    def close(self) -> None:
        self._call("unmake", c_int)

    def getHardwareInfo(self) -> dict[str, str]:
        found = self._call("getHardwareInfo", _Kwargs)
        items = {found.keys[i].decode(): found.values[i].decode(errors="replace") for i in range(found.size)}
        self._library.call("SoapySDRKwargs_clear", None, byref(found))
        return items

    def _ranges(self, name: str, direction: int, channel: int) -> list[_Range]:
        length = c_size_t()
        found = self._call(name, POINTER(_Range), direction, c_size_t(channel), byref(length))
        ranges = [_Range.from_buffer_copy(found[i]) for i in range(length.value)]
        self._library.call("SoapySDR_free", None, found)
        return ranges

    def getFrequencyRange(self, direction: int, channel: int) -> list[_Range]:
        return self._ranges("getFrequencyRange", direction, channel)

    def getSampleRateRange(self, direction: int, channel: int) -> list[_Range]:
        return self._ranges("getSampleRateRange", direction, channel)

    def listSensors(self, *channel: int) -> list[str]:
        length = c_size_t()
        name, where = (
            ("listChannelSensors", (channel[0], c_size_t(channel[1]))) if channel else ("listSensors", ())
        )
        found = self._call(name, POINTER(c_char_p), *where, byref(length))
        names = [found[i].decode() for i in range(length.value)]
        self._library.call("SoapySDRStrings_clear", None, byref(found), length)
        return names

    def readSensor(self, *where: Any) -> str:
        if len(where) == 1:
            return self._call("readSensor", str, where[0].encode())
        return self._call("readChannelSensor", str, where[0], c_size_t(where[1]), where[2].encode())

    def getFrequency(self, direction: int, channel: int, *component: str) -> float:
        name = "getFrequencyComponent" if component else "getFrequency"
        return self._call(name, c_double, direction, c_size_t(channel), *map(str.encode, component))

    def setFrequency(self, direction: int, channel: int, hertz: float, arguments: dict[str, str]) -> None:
        self._call(
            "setFrequency", c_int, direction, c_size_t(channel), c_double(hertz), byref(_kwargs(arguments))
        )

    def setupStream(self, direction: int, form: str, channels: list[int], arguments: dict[str, str]) -> int:
        indices, count = (c_size_t * len(channels))(*channels), c_size_t(len(channels))
        return self._call(
            "setupStream", c_void_p, direction, form.encode(), indices, count, byref(_kwargs(arguments))
        )

    def readStream(
        self, stream: int, rows: Sequence[Samples], count: int, flags: int, timeout_us: int
    ) -> _Result:
        out, time_ns = c_int(flags), c_longlong()
        arguments = (_addresses(rows), c_size_t(count), byref(out), byref(time_ns), c_long(timeout_us))
        return _Result(
            self._call("readStream", c_int, c_void_p(stream), *arguments), out.value, time_ns.value
        )

    def writeStream(
        self, stream: int, rows: Sequence[Samples], count: int, flags: int, time_ns: int, timeout_us: int
    ) -> _Result:
        out = c_int(flags)
        arguments = (_addresses(rows), c_size_t(count), byref(out), c_longlong(time_ns), c_long(timeout_us))
        return _Result(self._call("writeStream", c_int, c_void_p(stream), *arguments), out.value, time_ns)

    def readStreamStatus(self, stream: int, timeout_us: int) -> _Result:
        mask, out, time_ns = c_size_t(), c_int(), c_longlong()
        arguments = (byref(mask), byref(out), byref(time_ns), c_long(timeout_us))
        code = self._call("readStreamStatus", c_int, c_void_p(stream), *arguments)
        return _Result(code, out.value, time_ns.value, mask.value)
