"""The instrument: it measures a full-duplex relay against its prediction.

Its interface is the `testbed` command. From Python, `open_lab` drives the lab, and `load_run` and `load_sweep` open
what was left on disk.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from testbed.errors import InputError, TestbedError

# These need NumPy, which `testbed --help` should not wait for.
_HOMES = {
    "Lab": "scripting",
    "open_lab": "scripting",
    "Run": "records.run",
    "load_run": "records.run",
    "Sweep": "sweep.loaded",
    "load_sweep": "sweep.loaded",
}

if TYPE_CHECKING:
    from testbed.records.run import Run, load_run
    from testbed.scripting import Lab, open_lab
    from testbed.sweep.loaded import Sweep, load_sweep
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'testbed' has no attribute {name!r}")
        return getattr(import_module(f"testbed.{_HOMES[name]}"), name)


__all__ = ["InputError", "Lab", "Run", "Sweep", "TestbedError", "load_run", "load_sweep", "open_lab"]


def __dir__() -> list[str]:
    return list(__all__)
