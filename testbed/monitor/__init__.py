"""`testbed monitor`: reading after reading of the bench, of which nothing is kept."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from testbed.backend.lab import open_bench
from testbed.controller.bench import Bench
from testbed.controller.calibration_file import conditions, load_calibration
from testbed.custom.designer import Designer
from testbed.monitor.listening import Listening
from testbed.monitor.probing import Probing
from testbed.monitor.reading import Reading
from testbed.settings import Settings

INTERVAL_S = 0.2


class Monitor:
    """The leased nodes. The transmitters are silent between two readings."""

    def __init__(self, bench: Bench, read: Callable[[Callable[[Reading], None]], Reading]) -> None:
        self.bench, self._read, self._due = bench, read, 0.0

    def read(self, preview: Callable[[Reading], None] = lambda _: None) -> Reading:
        """Return the next reading when it is due. A lost node is waited for, as in a run.

        preview: meanwhile gets the last reading, with the parts that have been measured anew.
        """
        time.sleep(max(self._due - time.monotonic(), 0))
        self._due = time.monotonic() + INTERVAL_S
        return self.bench.despite_losses(lambda: self._read(preview))


@contextmanager
def open_monitor(settings: Settings, *, probe: bool) -> Iterator[Monitor]:
    """Check all that a run checks, and take the leases. probe: transmit test frames too."""
    calibration = load_calibration(settings) if probe else None
    first = settings.design.model_copy(update={"methods": settings.design.methods[:1]})
    with Designer(first) as designer:
        if probe:
            designer.check()
        with open_bench(settings) as bench:
            if probe:
                settings.streams_for(bench.layout.antennas)
            if calibration:
                calibration.check(conditions(settings, bench.layout), settings.calibration.file)
            bench.surroundings.begin_trial(0, settings.seed)
            listening = Listening(bench)
            yield Monitor(
                bench, Probing(bench, calibration, designer).read if probe else lambda _: listening.read()
            )
