"""`testbed monitor`: reading after reading of the bench, of which nothing is kept."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from testbed.backend.lab import open_bench
from testbed.controller.bench import Bench
from testbed.controller.calibrate import conditions, load_calibration
from testbed.custom.designer import Designer
from testbed.monitor.listening import Listening
from testbed.monitor.probing import Probing
from testbed.monitor.reading import Reading
from testbed.settings import Settings

INTERVAL_S = 0.2


class Monitor:
    """The leased nodes. The transmitters are silent between two readings."""

    def __init__(self, bench: Bench, reader: Listening | Probing) -> None:
        self.bench, self._reader, self._due = bench, reader, 0.0

    def read(self) -> Reading:
        """Return the next reading when it is due. A lost node is waited for, as in a run."""
        time.sleep(max(self._due - time.monotonic(), 0))
        self._due = time.monotonic() + INTERVAL_S
        return self.bench.despite_losses(self._reader.read)


@contextmanager
def open_monitor(settings: Settings, *, probe: bool) -> Iterator[Monitor]:
    """Check all that a run checks, and take the leases. probe: transmit test frames too."""
    calibration = load_calibration(settings) if probe else None
    first = settings.design.model_copy(update={"methods": settings.design.methods[:1]})
    with Designer(first) as designer:
        if probe:
            designer.check()
        with open_bench(settings) as bench:
            bench.layout.check_spectra()
            if probe:
                settings.streams_for(bench.layout.antennas)
            if calibration:
                calibration.check(conditions(settings, bench.layout), settings.calibration.file)
            bench.surroundings.begin_trial(0, settings.seed)
            yield Monitor(bench, Probing(bench, calibration, designer) if probe else Listening(bench))
