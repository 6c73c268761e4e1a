"""`open_lab`: the lab for a script or a notebook."""

import os
import weakref
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import fdaf
from testbed.errors import InputError
from testbed.report import write_report
from testbed.runs.script import Script
from testbed.runs.session import new_session
from testbed.settings import Settings, settings_from
from testbed.settings.load import default_file, read_tree


class Lab:
    """The leased nodes and a run folder. The transmitters are on only during a call.

    It makes the calls that `testbed run` makes, and in a still room gives the same numbers for the same order. In a
    room that moves, sound before each measurement: the prediction is for the age that `direct` needs. A trial without
    a measurement leaves no record, and the folder cannot be resumed.

    In stream mode each measurement opens the streams, which sounds the links once more. A method designs for that
    sounding. A design of yours keeps its F and G, and its C is turned to that sounding's phase.

    folder: the run folder, which `load_run` opens at any time.
    """

    def __init__(self, settings: Settings, out: Path | None) -> None:
        self._stack = ExitStack()
        session = self._stack.enter_context(new_session(settings, out, "script"))
        session.folder.path = session.folder.path.absolute()  # the script may change its working folder
        self.folder: Path = session.folder.path
        self._script = Script(session)
        # A notebook may drop the lab, or end, without closing it.
        self._release = weakref.finalize(self, self._stack.close)

    def sound(self) -> fdaf.Problem:
        """Begin a trial: set the levels, fit the distortion and sound the channels. Return the estimated problem.

        On the simulator each trial has new channels. It waits for a node that was lost, and raises TestbedError if the
        lab cannot be sounded.
        """
        return self._open().sound()

    def measure(self, design: fdaf.Design | str) -> dict[str, Any]:
        """Measure a design, or that of the method with this name. Return its row of results.csv.

        A measurement that fails does not raise: its row has a `flag` and a `reason`. A lost node raises
        TestbedError. A design is checked and predicted for the latest sounding, even if it was made for an earlier one.
        A name that is used again within a trial gets -2, -3 and so on.
        """
        return self._open().measure(design)

    def close(self) -> None:
        """Give the nodes back, and write the report. It is safe to call this twice."""
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if self._release.detach():
            self._stack.__exit__(kind, error, traceback)
            if error is None:
                write_report(self.folder)

    def _open(self) -> Script:
        if not self._release.alive:
            raise InputError("this lab is closed; call testbed.open_lab again")
        return self._script


def open_lab(
    config: str | os.PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
) -> Lab:
    """Start or reach the nodes, and make a run folder. Use the result in a `with` block, or close it.

    config: a settings file; by default $FDAF_CONFIG, or ./config.yaml where there is one.
    settings: changes to it, as {"sim.antennas": 2}. out: a new or empty folder; by default one under runs/.
    """
    if not isinstance(settings, Mapping | None) or not all(isinstance(key, str) for key in settings or ()):
        raise InputError('settings must map dotted keys to values, as in {"sim.antennas": 2}')
    file = default_file() if config is None else Path(config)
    return Lab(settings_from(read_tree(file) if file else {}, settings), None if out is None else Path(out))
