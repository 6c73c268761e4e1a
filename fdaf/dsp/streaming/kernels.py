"""Chooses between the compiled functions and the plain ones."""

from functools import cache
from importlib import import_module
from types import ModuleType

from fdaf.dsp.streaming import plain


@cache
def kernels() -> ModuleType:
    """Return `compiled` where Numba and pyFFTW are installed, and else `plain`."""
    try:
        return import_module("fdaf.dsp.streaming.compiled")
    except (ImportError, RuntimeError):  # the second: it has no folder in which to keep its machine code
        return plain
