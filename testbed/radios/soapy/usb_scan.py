"""Looks at the USRPs on this host's USB, because UHD passes over one that it cannot claim without a word."""

import ctypes
from ctypes import POINTER, byref, c_void_p
from ctypes.util import find_library
from dataclasses import dataclass
from typing import Any

_VENDORS = (0x2500, 0x3923)  # Ettus Research, National Instruments
_PRODUCTS = (0x0020, 0x0021, 0x0022, 0x0023, 0x7813, 0x7814)
_ACCESS, _BUSY = -3, -6


@dataclass(frozen=True)
class UsbRadio:
    """`serial` is empty if the device could not be opened."""

    serial: str = ""
    forbidden: bool = False
    claimed: bool = False


def _libusb() -> Any:
    """Return the libusb that UHD uses: one that was preloaded comes first."""
    loaded = ctypes.CDLL(None)
    if hasattr(loaded, "libusb_init"):
        return loaded
    return ctypes.CDLL(name) if (name := find_library("usb-1.0")) else None


def _examine(usb: Any, device: c_void_p, serial_index: int) -> UsbRadio:
    handle, text = c_void_p(), ctypes.create_string_buffer(256)
    if code := usb.libusb_open(device, byref(handle)):
        return UsbRadio(forbidden=code == _ACCESS)
    try:
        usb.libusb_get_string_descriptor_ascii(handle, serial_index, text, len(text) - 1)
        if not (code := usb.libusb_claim_interface(handle, 0)):
            usb.libusb_release_interface(handle, 0)
        return UsbRadio(text.value.decode(errors="replace"), claimed=code == _BUSY)
    finally:
        usb.libusb_close(handle)


def usb_radios() -> list[UsbRadio]:
    """Return the B2x0s that are plugged in."""
    usb, context, devices = _libusb(), c_void_p(), POINTER(c_void_p)()
    if usb is None or usb.libusb_init(byref(context)):
        return []
    found = []
    try:
        for index in range(usb.libusb_get_device_list(context, byref(devices))):
            device, descriptor = c_void_p(devices[index]), (ctypes.c_uint16 * 9)()
            usb.libusb_get_device_descriptor(device, descriptor)
            if descriptor[4] in _VENDORS and descriptor[5] in _PRODUCTS:
                found.append(_examine(usb, device, bytes(descriptor)[16]))
        usb.libusb_free_device_list(devices, 1)
    finally:
        usb.libusb_exit(context)
    return found
