"""Moves a process into a network of its own, where a library that searches for radios finds none."""

import ctypes
import fcntl
import os
import socket
import struct
import sys
from pathlib import Path

_NEW_USER, _NEW_NETWORK = 0x1000_0000, 0x4000_0000
_GET_FLAGS, _SET_FLAGS, _UP = 0x8913, 0x8914, 1


def is_isolated() -> bool:
    """Tell whether loopback is the only interface that is up."""
    with socket.socket(type=socket.SOCK_DGRAM) as handle:
        for _, name in socket.if_nameindex():
            answer = fcntl.ioctl(handle, _GET_FLAGS, struct.pack("16s24x", name.encode()))
            if name != "lo" and struct.unpack_from("16xH", answer)[0] & _UP:
                return False
    return True


def isolate() -> None:
    """Enter a new network namespace that holds loopback alone, or raise OSError.

    The threads and programs that are started from now on are in it too. Without root this takes a user
    namespace, which only a process with a single thread can enter.
    """
    if sys.platform != "linux":
        raise OSError(0, "only Linux has network namespaces")
    unshare = ctypes.CDLL(None, use_errno=True).unshare
    if unshare(_NEW_NETWORK):
        user, group = os.geteuid(), os.getegid()
        if unshare(_NEW_USER | _NEW_NETWORK):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        Path("/proc/self/setgroups").write_text("deny")
        Path("/proc/self/uid_map").write_text(f"{user} {user} 1")
        Path("/proc/self/gid_map").write_text(f"{group} {group} 1")
    with socket.socket(type=socket.SOCK_DGRAM) as handle:
        fcntl.ioctl(handle, _SET_FLAGS, struct.pack("16sH22x", b"lo", _UP))
