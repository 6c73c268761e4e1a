"""Keeps Ctrl-C, SIGTERM and a hang-up from leaving a transmitter on."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# SIGHUP comes when an SSH session drops. Windows has none.
_ENDINGS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def exit_on_termination() -> None:
    """Where one of those signals would end the process at once, let it unwind, so that radios close."""
    if threading.current_thread() is threading.main_thread():
        for number in _ENDINGS:
            if signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, lambda arrived, _: sys.exit(128 + arrived))


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold those signals back until the block, which must be bounded, ends. Then deliver the first."""
    if threading.current_thread() is not threading.main_thread():
        yield  # Python runs signal handlers in the main thread alone.
        return
    held: list[int] = []
    # None stands for a handler installed outside Python, which could not be put back.
    handlers = {number: handler for number in _ENDINGS if (handler := signal.getsignal(number)) is not None}
    try:
        for number in handlers:
            signal.signal(number, lambda arrived, _: held.append(arrived))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])
