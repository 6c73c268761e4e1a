"""Readings with test frames on the air: the steps of a trial up to the design, again and again."""

from dataclasses import replace

import numpy as np

import fdaf
from fdaf.estimation.hardware import decibels
from fdaf.estimation.problem import LOOP, Ends
from testbed.controller.bench import Bench
from testbed.controller.problem import Posed, problem_of
from testbed.controller.sounding import sound
from testbed.controller.survey import Survey, survey
from testbed.custom.designer import Designer
from testbed.monitor.reading import BurstCount, Reading
from testbed.net.client import NodeLost
from testbed.net.messages import Glimpse, Look
from testbed.records.calibration import Calibration
from testbed.records.trial import Flag, Flagged
from testbed.settings.root import SENDERS

DRIFT_DB = 6.0  # of a receiver's level, after which its gain is set again
WHOLE_EVERY = 25  # readings; then the sub-bands are chosen again, and the whole method runs


class Probing:
    """The distortion is fitted once. The gains and the noise are found again when a level has moved."""

    def __init__(self, bench: Bench, calibration: Calibration | None, designer: Designer) -> None:
        self._bench, self._calibration, self._designer = bench, calibration, designer
        self._method = bench.settings.design.methods[0]
        self._bursts = {name: BurstCount("captures") for name in bench.layout.receivers}
        self._found: Survey | None = None
        self._fitted_links: set[Ends] | None = None
        """Those that were heard when the monitor made its own fit."""
        self._posed: Posed | None = None
        self._last: fdaf.Design | None = None
        self._count = 0

    def read(self) -> Reading:
        reading = Reading(method=self._method)
        try:
            with self._bench.muted_afterwards():
                heard = self._look()
                reading = replace(reading, heard=heard)
                found = self._sounded()
            reading = self._with_links(reading, found)
            return replace(reading, mse=self._design(found).evaluation.mse)
        except (Flagged, fdaf.ProblemError) as failure:
            # A link that is gone, or a method that fails, is not helped by raising the gains from the start.
            if isinstance(failure, Flagged) and failure.flag is Flag.CLIPPED:
                self._found = None
            return replace(reading, trouble=str(failure))
        except NodeLost:
            self._found = None
            raise

    def _look(self) -> dict[str, Glimpse]:
        """Return what the receivers hear of both transmitters at once, at gains that suit it."""
        if self._found:
            heard = self._both_on()
            levels = {name: self._found.radios[name].level_dbfs or 0.0 for name in heard}
            if not any(
                one.clipped or abs(one.level_dbfs - levels[name]) > DRIFT_DB for name, one in heard.items()
            ):
                return heard
        self._survey()
        return self._both_on()

    def _both_on(self) -> dict[str, Glimpse]:
        self._bench.send_probes()
        return self._bench.ask(dict.fromkeys(self._bench.layout.receivers, Look()))

    def _survey(self) -> None:
        """As in a run, the transmit gains come up in steps, and a receiver that cannot take them ends it all."""
        self._found = self._posed = self._last = None
        self._bench.prepare(self._count)
        self._found = found = survey(self._bench, self._calibration)
        if self._calibration is None:
            self._calibration = Calibration(1, "", {}, {}, found.radios, found.hardware)
            self._fitted_links = set(found.channels.links)

    def _sounded(self) -> Survey:
        assert self._found
        self._count += 1
        if self._count % WHOLE_EVERY == 0:
            self._posed = self._last = None
        found = self._found.with_channels(sound(self._bench), self._bench.settings)
        if self._fitted_links is not None and not self._fitted_links >= found.channels.links.keys():
            self._calibration = self._found = None  # a link has appeared, and the next reading fits it too
        return found

    def _with_links(self, reading: Reading, found: Survey) -> Reading:
        counts = self._bench.count_bursts()
        gains: dict[Ends, float | None] = {
            (sender, receiver): _gain_db(found, sender, receiver)
            for sender in SENDERS
            for receiver in self._bench.layout.receivers
        }
        loop_db, loop = gains.pop(LOOP), found.channels.links.get(LOOP)
        stages = loop.cancellation if loop else None
        units = [found.radios[name].tx_unit for name in SENDERS] + [
            found.radios[name].rx_unit for name in reading.heard
        ]
        return replace(
            reading,
            bursts={
                name: self._bursts[name].add(own.hit, own.captures)
                for name, own in (counts.receivers.items() if counts else ())
            },
            gains_db={f"{sender} to {receiver}": gain for (sender, receiver), gain in gains.items()},
            calibrated=set(units) == {"dBm"},
            isolation_db=None if loop_db is None else -loop_db,
            cancellation_db=decibels(stages.received) - decibels(stages.residual) if stages else None,
        )

    def _design(self, found: Survey) -> fdaf.Design:
        """As in stream mode, a built-in method adapts its last design, which is far quicker than making one."""
        self._posed = problem_of(found, self._bench.settings, self._posed)
        problem, designer = self._posed.estimated.problem, self._designer
        if self._last is None:
            self._last = designer.first_design(problem, self._method)
        design = designer.next_design(problem, self._method, self._last)
        self._last = self._last and design
        designer.take_logs()
        return design


def _gain_db(found: Survey, sender: str, receiver: str) -> float | None:
    """Where a full scale is not known, that side's gain is taken out, so that the figure follows the antennas alone."""
    if (response := found.channels.responses.get((sender, receiver))) is None:
        return None
    tx, rx = found.radios[sender], found.radios[receiver]
    own_db = tx.tuning.tx_gain_db * (tx.tx_unit != "dBm") + rx.tuning.rx_gain_db * (rx.rx_unit != "dBm")
    return decibels(float(np.mean(np.sum(np.abs(response.terms) ** 2, axis=0)))) - own_db
