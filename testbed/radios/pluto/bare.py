"""Writes a few of a Pluto's attributes over a connection of its own, through libiio's C library alone."""

import ctypes
import ctypes.util

_TIMEOUT_MS = 1000


def write(uri: str, *steps: tuple[bytes, bytes, bytes]) -> bool:
    """Take every step, and tell whether the last one has worked.

    steps: an output channel of the transceiver, or none for the device itself; an attribute; and its value.
    """
    iio = ctypes.CDLL(ctypes.util.find_library("iio") or "libiio.so.0")
    for function in (
        iio.iio_create_context_from_uri,
        iio.iio_context_find_device,
        iio.iio_device_find_channel,
    ):
        function.restype = ctypes.c_void_p
    if not (context := ctypes.c_void_p(iio.iio_create_context_from_uri(uri.encode()))):
        return False
    try:
        iio.iio_context_set_timeout(context, _TIMEOUT_MS)
        if not (transceiver := ctypes.c_void_p(iio.iio_context_find_device(context, b"ad9361-phy"))):
            return False

        def take(name: bytes, attribute: bytes, value: bytes) -> bool:
            if not name:
                return iio.iio_device_attr_write(transceiver, attribute, value) >= 0
            channel = ctypes.c_void_p(iio.iio_device_find_channel(transceiver, name, ctypes.c_bool(True)))
            return bool(channel) and iio.iio_channel_attr_write(channel, attribute, value) >= 0

        for step in steps[:-1]:
            take(*step)
        return take(*steps[-1])
    finally:
        iio.iio_context_destroy(context)


def mute(uri: str) -> bool:
    """Take the gain down and turn the transmit oscillator off. Tell whether that worked."""
    gains = ((channel, b"hardwaregain", b"-89.75") for channel in (b"voltage0", b"voltage1"))
    return write(uri, *gains, (b"altvoltage1", b"powerdown", b"1"))


def hold_calibration_off(uri: str, held: bool) -> bool:
    """Keep the chip from calibrating its transmitter by itself, or let it again. Tell whether that worked."""
    return write(uri, (b"", b"calib_mode", b"manual_tx_quad" if held else b"auto"))
