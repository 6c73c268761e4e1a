"""A node's radio, behind its limits and in the node's units.

Powers are in mW on a side whose full scale is known in dBm. Elsewhere full scale is 1.
"""

from dataclasses import asdict, replace

import numpy as np

from fdaf.dsp import screen
from fdaf.dsp.faults import Clipped, Gap, check_capture
from fdaf.dsp.screen import Bursts
from fdaf.estimation.hardware import decibels
from testbed.errors import InputError, RadioError
from testbed.net import messages
from testbed.nodes.recording import RecordingRadio
from testbed.nodes.screening import Screen, occupancy
from testbed.nodes.snapshots import Snapshots, snapshot_of
from testbed.radios.base import Radio, Tuning
from testbed.radios.guard import Guard, lo_offset_of
from testbed.settings.lab import NodeSettings
from testbed.settings.root import SENDERS
from testbed.version import SOFTWARE

LEVEL_SAMPLES, SNAPSHOT_SAMPLES = 4096, 1 << 14
NEW_BAND_HZ = 1e6
ANY_BAND_GAIN_DB = 10.0


class FrontEnd:
    """Everything that a node does with its radio passes through here."""

    def __init__(self, name: str, radio: Radio, settings: NodeSettings) -> None:
        self.name, self.radio, self._settings = name, RecordingRadio(radio), settings
        identity = radio.describe()
        self.antennas: int = identity["antennas"]
        simulated = identity["kind"] == "simulated"
        self._guard = Guard(
            name, simulated, settings.max_tx_gain_db, settings.bands_hz, lo_offset_of(identity)
        )
        self._tx_dbm, self._rx_dbm = (
            None if value == "off" else value
            for value in (settings.tx_full_scale_dbm, settings.rx_full_scale_dbm)
        )
        self._tuned: messages.Tuned | None = None
        self._clips = identity.get("clips", True)
        self._setup: messages.Prepare | None = None
        self._screen, self.snapshots = Screen(), Snapshots()
        self.sent: np.ndarray | None = None
        """The block on the air."""

    @property
    def tuned(self) -> messages.Tuned:
        if self._tuned is None:
            raise InputError("the radio is not tuned; send `tune` first")
        return self._tuned

    def describe(self) -> messages.Description:
        settings = self._settings
        return messages.Description(
            name=self.name,
            version=SOFTWARE,
            radio=self.radio.describe(),
            tx_gain_db=settings.max_tx_gain_db if settings.tx_gain_db is None else settings.tx_gain_db,
            max_tx_gain_db=settings.max_tx_gain_db,
            bands_hz=list(settings.bands_hz),
            not_cleared=self._guard.not_cleared() if self.name in SENDERS else None,
            tx_full_scale_dbm=self._tx_dbm,
            rx_full_scale_dbm=self._rx_dbm,
        )

    def tune(self, wanted: Tuning, backoff_db: float) -> messages.Tuned:
        if self.name in SENDERS:
            self._guard.check(wanted.frequency_hz, wanted.sample_rate_hz, wanted.tx_gain_db)
        before, self._tuned, self.sent = self._tuned, None, None
        if before is None or abs(before.tuning.frequency_hz - wanted.frequency_hz) > NEW_BAND_HZ:
            # The range of the receive gain depends on the band, and shows only once the radio is there.
            self._configure(replace(wanted, tx_gain_db=messages.LOWEST_GAIN, rx_gain_db=ANY_BAND_GAIN_DB))
        actual = self._configure(wanted)
        if before is None or not _hears_alike(before.tuning, actual):
            self._screen.forget()
        if self.name in SENDERS:
            if actual.tx_gain_db > wanted.tx_gain_db + 1e-9:  # rounded up, perhaps past the ceiling
                lower = 2 * wanted.tx_gain_db - actual.tx_gain_db - 0.125
                actual = self._configure(replace(wanted, tx_gain_db=lower))
            self._guard.check(actual.frequency_hz, actual.sample_rate_hz, actual.tx_gain_db)
        identity = self.radio.describe()
        if self.name in SENDERS and identity.get("tx_oscillator_hz"):
            self._guard.check_oscillator(
                identity["tx_oscillator_hz"], actual.frequency_hz, actual.sample_rate_hz
            )
        tx_scale = 1.0 if self._tx_dbm is None else 10 ** ((self._tx_dbm + actual.tx_gain_db) / 10)
        rx_scale = 1.0 if self._rx_dbm is None else 10 ** ((self._rx_dbm - actual.rx_gain_db) / 10)
        low, high = identity["rx_gain_range_db"]
        self._tuned = messages.Tuned(
            actual, (low, high), tx_scale * 10 ** (-backoff_db / 10), tx_scale, rx_scale
        )
        return self._tuned

    def _configure(self, wanted: Tuning) -> Tuning:
        ranges, settings = self.radio.describe(), asdict(wanted)
        for side in ("tx", "rx"):
            settings[f"{side}_gain_db"] = float(
                np.clip(settings[f"{side}_gain_db"], *ranges[f"{side}_gain_range_db"])
            )
        try:
            return Tuning(**self.radio.configure(**settings))
        except ValueError as error:
            raise RadioError(str(error)) from None

    def transmit(self, block: np.ndarray) -> None:
        scale = np.float32(self.tuned.tx_full_scale**-0.5)
        samples = np.ascontiguousarray(block * scale, np.complex64)
        if self._clips and np.abs(samples.view(np.float32)).max() > 1:
            samples = np.clip(samples.view(np.float32), -1, 1).view(np.complex64)
            block = samples / scale
        self.sent = block
        self.radio.transmit(samples)

    def clipped(self, block: np.ndarray) -> np.ndarray:
        """Return a block as the converter will clip it."""
        full_scale = self.tuned.tx_full_scale**0.5
        return (
            np.clip(block.view(np.float32), -full_scale, full_scale).view(np.complex64)
            if self._clips
            else block
        )

    def reset(self) -> None:
        self._tuned, self._setup = None, None
        self.radio.forget()
        self._screen, self.snapshots.wanted = Screen(), False
        self.mute()

    def prepare(self, setup: messages.Prepare) -> None:
        self._setup, self.radio.recording, self.snapshots.wanted = setup, setup.record, setup.watch

    def mute(self) -> None:
        self.radio.mute()
        self.sent = None

    def _captured(self, count: int) -> np.ndarray:
        samples = self.radio.capture(count)
        if self._tuned:
            self.snapshots.offer(samples, self._tuned.tuning)
        return samples

    def _screened(self, count: int, aligned: bool) -> np.ndarray:
        if not (self._setup and self._setup.screen):
            return self._captured(count)
        sync = self._setup.sync
        offset = 0.0 if aligned and sync.carrier else sync.widest_offset
        return self._screen.clean_capture(lambda: self._captured(count), offset, self.tuned.rx_full_scale)

    def count_bursts(self) -> Bursts:
        return self._screen.take_count()

    def occupancy(self, duration_s: float) -> messages.Occupancy:
        return occupancy(self.radio, duration_s * self.tuned.tuning.sample_rate_hz)

    def capture(self, count: int, period: int | None, *, aligned: bool = True) -> np.ndarray:
        """Return checked samples, less their mean over the first `period` if that is given.

        aligned: whether the transmitters have been tuned to this radio's carrier.
        """
        scale = np.float32(self.tuned.rx_full_scale**0.5)
        samples = self._screened(count, aligned)
        check_capture(samples)
        if not samples.any(axis=1).all():
            raise Gap("a receive channel gives nothing but zeros")
        if period:
            samples = samples - samples[:, :period].mean(axis=1, keepdims=True)
        return samples * scale

    def snapshot(self) -> messages.SpectrumSnapshot:
        tuning, samples = self.tuned.tuning, self.radio.capture(SNAPSHOT_SAMPLES)
        snapshot = snapshot_of(samples, tuning)
        snapshot.occupancy = messages.Occupancy(*screen.occupancy([samples]))
        return snapshot

    def level(self) -> messages.Level:
        samples = self._screened(LEVEL_SAMPLES, aligned=False)
        dbfs = decibels(float(np.var(samples, axis=1).max()))
        try:
            check_capture(samples)
        except Clipped:
            return messages.Level(dbfs, clipped=True)
        return messages.Level(dbfs, clipped=False)


def _hears_alike(first: Tuning, second: Tuning) -> bool:
    same = (first.rx_gain_db, first.sample_rate_hz) == (second.rx_gain_db, second.sample_rate_hz)
    return same and abs(first.frequency_hz - second.frequency_hz) <= NEW_BAND_HZ
