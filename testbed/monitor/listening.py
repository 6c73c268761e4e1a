"""Readings with every transmitter silent."""

from collections import defaultdict, deque

from testbed.controller.bench import Bench
from testbed.monitor.reading import REMEMBERED, BurstCount, Reading
from testbed.net.client import NodeLost
from testbed.net.messages import LOWEST_GAIN, SpectrumSnapshot, TakeSnapshot
from testbed.radios.base import Tuning
from testbed.records.trial import Flagged

HIGHEST_GAIN_DB = 60.0  # enough for the converter's noise to hide no burst
LEAST_HEADROOM_DB, STEP_DB = 3.0, 10.0


class Listening:
    """A receive gain that is not fixed starts high, falls before it clips, and rises again after five quiet seconds."""

    def __init__(self, bench: Bench) -> None:
        self._bench, self._prepared = bench, False
        self._bursts = {name: BurstCount("the time") for name in bench.layout.receivers}
        self._headrooms: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=REMEMBERED))

    def read(self) -> Reading:
        try:
            if not self._prepared:
                self._prepare()
            heard = self._look()
        except Flagged as failure:
            return Reading(trouble=str(failure))
        except NodeLost:
            self._prepared = False
            raise
        bursts = {}
        for name, snapshot in heard.items():
            if seen := snapshot.occupancy:
                bursts[name] = self._bursts[name].add(
                    seen.duty, 1, seen.busy / seen.quiet if seen.quiet else 0
                )
        return Reading(heard, bursts)

    def _prepare(self) -> None:
        bench = self._bench
        bench.prepare(0)
        gains = {name: bench.settings.node(name).rx_gain_db for name in bench.layout.receivers}
        self._tune({name: HIGHEST_GAIN_DB if gain == "auto" else gain for name, gain in gains.items()})
        self._prepared = True

    def _tune(self, gains: dict[str, float]) -> None:
        radio = self._bench.settings.radio
        self._bench.tune(
            {
                name: Tuning(radio.frequency_hz, radio.sample_rate_hz, LOWEST_GAIN, gain)
                for name, gain in gains.items()
            }
        )
        for name in gains:
            self._headrooms[name].clear()

    def _look(self) -> dict[str, SpectrumSnapshot]:
        """Look again at once after a gain has fallen, so that a clipped spectrum is shown only if it must be."""
        for _ in range(round(HIGHEST_GAIN_DB / STEP_DB) + 2):
            heard = self._bench.ask(dict.fromkeys(self._bench.layout.receivers, TakeSnapshot()))
            gains = {name: gain for name in heard if (gain := self._next_gain(name, heard[name])) is not None}
            if not gains:
                break
            self._tune(gains)
        return heard

    def _next_gain(self, name: str, snapshot: SpectrumSnapshot) -> float | None:
        if self._bench.settings.node(name).rx_gain_db != "auto":
            return None
        gain, headrooms = snapshot.tuning.rx_gain_db, self._headrooms[name]
        low, high = self._bench.tuned[name].rx_gain_range_db
        headrooms.append(snapshot.headroom_db)
        if snapshot.headroom_db < LEAST_HEADROOM_DB and gain > low + 1:
            return max(gain - STEP_DB, low)
        quiet = len(headrooms) == REMEMBERED and min(headrooms) > LEAST_HEADROOM_DB + 2 * STEP_DB
        return gain + STEP_DB if quiet and gain + STEP_DB <= min(high, HIGHEST_GAIN_DB) else None
