"""Keeps two processes from writing to one folder. The system drops the lock when its holder dies."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from testbed.errors import InputError


def _take(descriptor: int, mode: int) -> bool:
    try:
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        pass  # some network file systems have no locks
    return True


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder, or raise InputError."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        if not _take(descriptor, fcntl.LOCK_EX):
            time.sleep(0.2)  # it may only have been a reader's `is_locked`
            if not _take(descriptor, fcntl.LOCK_EX):
                raise InputError(f"another process is writing to {folder}; wait for it, or stop it")
        yield
    finally:
        os.close(descriptor)


def is_locked(folder: Path) -> bool:
    """Tell whether a living process holds the folder."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        return not _take(descriptor, fcntl.LOCK_SH)
    finally:
        os.close(descriptor)


def true_status(folder: Path, stored: str) -> str:
    """Return a folder's status. One that says "running" while no process holds it was killed, and is "aborted"."""
    return "aborted" if stored == "running" and not is_locked(folder) else stored
