"""Chooses between the compiled functions and the plain ones.

Loading the compiled ones takes a second, and half a minute the first time. Only a thread that must keep up with a
radio asks for them.
"""

from contextvars import ContextVar
from functools import cache
from importlib import import_module
from types import ModuleType

from fdaf.dsp import plain

_in_use: ContextVar[ModuleType] = ContextVar("kernels", default=plain)
kernels = _in_use.get
"""Returns the functions that this thread uses."""
use_kernels = _in_use.set


@cache
def fastest_kernels() -> ModuleType:
    """Return `compiled` where Numba and pyFFTW are installed, and else `plain`."""
    try:
        return import_module("fdaf.dsp.compiled")
    except (ImportError, RuntimeError):  # the second: it has no folder in which to keep its machine code
        return plain
