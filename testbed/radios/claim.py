"""Keeps two of the testbed's programs on one host from driving one radio, or searching the USB at once.

A Pluto on the network serves any number of clients, so a second run would retune the first one's radio.
"""

import errno
import hashlib
import socket
import struct
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from testbed.errors import RadioError

TURN_S = 150  # Loading a USRP's FPGA over USB 2 takes most of a minute, and others may be next.
# SoapySDR hands the same device to all in a process who give the same arguments.
_held_here: set[str] = set()
_CREDENTIALS = struct.Struct("3i")  # process, user, group


def _holder(name: bytes) -> str:
    with socket.socket(socket.AF_UNIX) as question:
        question.setblocking(False)
        if question.connect_ex(name):
            return "another process"
        answer = question.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        return f"process {_CREDENTIALS.unpack(answer)[0]}"


def _name(unit: str) -> bytes:
    return b"\0fdaf-testbed-" + hashlib.sha256(unit.encode()).hexdigest().encode()


def is_claimed(unit: str) -> bool:
    """Tell whether a process on this host has the unit. Beyond Linux that cannot be known."""
    with socket.socket(socket.AF_UNIX) as question:
        question.setblocking(False)
        return sys.platform == "linux" and question.connect_ex(_name(unit)) in (0, errno.EAGAIN)


def _reserve(unit: str) -> socket.socket:
    """Take a name among Linux's abstract sockets: all users see it, and it goes with its process."""
    name, token = _name(unit), socket.socket(socket.AF_UNIX)
    try:
        token.bind(name)
        token.listen()
    except OSError as error:
        token.close()
        if error.errno != errno.EADDRINUSE:
            raise RadioError(f"cannot tell whether another program is using it ({error.strerror})") from None
        raise RadioError(
            f"it is in use by {_holder(name)} of the testbed on this host; wait for that, or end it"
        ) from None
    return token


@contextmanager
def turn_to_open() -> Iterator[None]:
    """Wait until no other program of the testbed on this host is opening a USRP."""
    deadline = time.monotonic() + TURN_S
    with socket.socket(socket.AF_UNIX) as token:
        while sys.platform == "linux":
            try:
                token.bind(b"\0fdaf-testbed-opening")
                break
            except OSError as error:
                # The turn only spares attempts, so one that cannot be had is no reason to give up.
                if error.errno != errno.EADDRINUSE or time.monotonic() > deadline:
                    break
                time.sleep(0.02)
        yield


class Claim:
    """The sole right to one unit, until released. Beyond Linux it holds within the process only."""

    def __init__(self, unit: str) -> None:
        if unit in _held_here:
            raise RadioError("it is already open in this process; give each node its own radio")
        self._unit = unit
        self._token = _reserve(unit) if sys.platform == "linux" else None
        _held_here.add(unit)

    def release(self) -> None:
        """Let another have the unit."""
        _held_here.discard(self._unit)
        if self._token is not None:
            self._token.close()
