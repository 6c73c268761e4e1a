"""One reading of the monitor."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field

from fdaf.estimation.hardware import decibels
from testbed.net.messages import SpectrumSnapshot

REMEMBERED = 25  # readings, which is five seconds


@dataclass(frozen=True)
class BurstShare:
    """The share of the recent time or captures that bursts have taken, and their level over the noise if known."""

    share: float
    of: str
    above_noise_db: float | None = None

    def __str__(self) -> str:
        if not self.share:
            return "none"
        level = "" if self.above_noise_db is None else f", {self.above_noise_db:.0f} dB up"
        return (
            f"{100 * self.share:.2g} % of {self.of}{level}" if self.share < 0.995 else f"all {self.of}{level}"
        )


class BurstCount:
    """Pools the last readings, since one capture is too short to show how busy the band is."""

    def __init__(self, of: str) -> None:
        self._of = of
        self._recent: deque[tuple[float, float, float]] = deque(maxlen=REMEMBERED)

    def add(self, hit: float, total: float, ratio: float = 0.0) -> BurstShare:
        """ratio: of the bursts' power to the noise, if known."""
        self._recent.append((hit, total, hit * ratio))
        hit, total, weighted = map(sum, zip(*self._recent, strict=True))
        return BurstShare(
            hit / total if total else 0.0, self._of, decibels(weighted / hit) if weighted else None
        )


@dataclass(frozen=True)
class Reading:
    """heard, bursts: by receiver. trouble: why a figure is missing. The rest needs test frames.

    gains_db: the mean between two antennas, by link; None for one too weak to be heard.
    calibrated: whether the nodes know their full scales. If not, the gains are between converters at 0 dB of gain.
    cancellation_db: what the relay's canceller removes. mse: what the method's design would reach.
    """

    heard: Mapping[str, SpectrumSnapshot] = field(default_factory=dict)
    bursts: Mapping[str, BurstShare] = field(default_factory=dict)
    gains_db: Mapping[str, float | None] = field(default_factory=dict)
    calibrated: bool = True
    isolation_db: float | None = None
    cancellation_db: float | None = None
    method: str = ""
    mse: float | None = None
    trouble: str = ""

    def figures(self) -> list[tuple[str, str]]:
        """Return each figure's name, and its value in words."""
        unit = "dB" if self.calibrated else "dB, uncalibrated"

        def words(value_db: float | None, unit: str) -> str:
            return "too weak to be heard" if value_db is None else f"{value_db:.1f} {unit}"

        rows = [(f"Gain, {link}", words(gain, unit)) for link, gain in self.gains_db.items()]
        if self.gains_db:
            rows.append(("Isolation of the relay", words(self.isolation_db, unit)))
            rows.append(("Digital cancellation", words(self.cancellation_db, "dB")))
        if self.mse is not None:
            rows.append((f"Predicted MSE of {self.method}", f"{self.mse:.4g} ({decibels(self.mse):.1f} dB)"))
        return rows + [("Trouble", self.trouble)] * bool(self.trouble)

    def trends(self) -> dict[tuple[str, str], float]:
        """Return what is worth drawing over time, by chart and curve."""
        values = {("Gain [dB]", link): gain for link, gain in self.gains_db.items()}
        if self.gains_db:
            values["Gain [dB]", "relay to itself"] = None if self.isolation_db is None else -self.isolation_db
            values["Predicted MSE [dB]", self.method] = None if self.mse is None else decibels(self.mse)
        elif not self.method:
            for name, snapshot in self.heard.items():
                values["Level at 0 dB of gain [dBFS]", name] = (
                    snapshot.level_dbfs - snapshot.tuning.rx_gain_db
                )
        return {key: value for key, value in values.items() if value is not None}
