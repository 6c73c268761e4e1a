"""Tells a thread that is working, and will come back, from one that is stuck."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

_depths: Counter[int] = Counter()


@contextmanager
def bounded_work() -> Iterator[None]:
    """Mark work that may take long, but has a limit of its own: a count of iterations, or a timeout."""
    thread = threading.get_ident()
    _depths[thread] += 1
    try:
        yield
    finally:
        _depths[thread] -= 1
        if not _depths[thread]:
            del _depths[thread]


def is_working(thread: int) -> bool:
    """Tell whether the thread with this identifier is inside `bounded_work`."""
    return _depths[thread] > 0
