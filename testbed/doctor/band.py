"""Listens to how busy the band is, and looks for a quieter frequency that the senders may use."""

import contextlib
from collections.abc import Callable, Mapping, Sequence

from fdaf.estimation.hardware import decibels
from testbed.doctor.finding import Band, Finding, passed
from testbed.errors import InputError
from testbed.net.messages import Occupancy
from testbed.radios.guard import Guard
from testbed.settings import Settings

RX_GAIN_DB = 60.0  # high, so that the converter's noise hides no burst
LISTEN_S, SCAN_S = 0.3, 0.1  # at the frequency that is set, and at each other one
STEP_HZ, MOST_STEPS = 5e6, 24
BUSY = 0.002  # the share of the time from which a quieter frequency is sought
STEADY_RISE = 4.0  # a floor this far above the lowest is a transmitter that never pauses
ISM_BAND_HZ = ((2.4e9, 2.4835e9),)  # for simulated senders that state no bands


def other_frequencies(settings: Settings, senders: Sequence[Guard]) -> list[float]:
    """Return those at which every sender may transmit, the nearest first."""
    allowed = []
    for step in sorted(range(-4 * MOST_STEPS, 4 * MOST_STEPS + 1), key=abs)[1:]:
        frequency_hz = settings.radio.frequency_hz + step * STEP_HZ
        with contextlib.suppress(InputError):
            for guard in senders:
                bands = guard.bands_hz or (ISM_BAND_HZ if guard.simulated else ())
                Guard(guard.name, guard.simulated, guard.max_tx_gain_db, bands, guard.lo_offset_hz).check(
                    frequency_hz, settings.radio.sample_rate_hz, -200
                )
            allowed.append(frequency_hz)
    return allowed[:MOST_STEPS]


def scan(
    settings: Settings,
    listen: Callable[[float, float], Occupancy],
    others: Sequence[float],
    reach_hz: Sequence[float],
) -> Band:
    """Listen where the lab is set; and if that is busy, at the other frequencies that the radio reaches.

    listen: takes a frequency and a duration.
    """
    band = {settings.radio.frequency_hz: (here := listen(settings.radio.frequency_hz, LISTEN_S))}
    if here.duty >= BUSY:
        band |= {other: listen(other, SCAN_S) for other in others if reach_hz[0] <= other <= reach_hz[1]}
    return band


def findings(settings: Settings, bands: Mapping[str, Band]) -> list[Finding]:
    """Return what each receiver has found, and the advice that follows. A busy band is no failure."""
    here, found = settings.radio.frequency_hz, []
    for name, band in bands.items():
        occupancy, words = band[here], "is quiet"
        if occupancy.duty >= BUSY:
            words = (
                f"is busy {100 * occupancy.duty:.1f} % of the time, with bursts "
                f"{decibels(occupancy.busy / occupancy.quiet):.0f} dB above the noise floor"
            )
        found.append(passed(name, "band", f"{here / 1e6:g} MHz {words}"))
    if busy := [band for band in bands.values() if band[here].duty >= BUSY]:
        found.append(passed("lab", "band", _advice(here, busy)))
    return found


def _advice(here: float, bands: Sequence[Band]) -> str:
    def duty(frequency_hz: float) -> float:
        return max(_duty(band, frequency_hz) for band in bands if frequency_hz in band)

    def with_neighbours(frequency_hz: float) -> float:
        """A frequency beside a busy one may lie on the skirt of its channel."""
        near = (other for other in known if 0 < abs(other - frequency_hz) < 1.5 * STEP_HZ)
        return duty(frequency_hz) + 0.25 * max(map(duty, near), default=0.0)

    known = [frequency_hz for frequency_hz in bands[0] if all(frequency_hz in band for band in bands)]
    best = min(known, key=lambda frequency_hz: round(with_neighbours(frequency_hz), 3))
    if duty(best) > duty(here) / 2:
        return "no frequency inside the senders' bands_hz is clearly quieter; captures that are hit will be taken again"
    return (
        f"{best / 1e6:g} MHz is quieter, and busy {100 * duty(best):.1f} % of the time; "
        f"set radio.frequency_hz to {best / 1e6:g} MHz"
    )


def _duty(band: Band, frequency_hz: float) -> float:
    lowest = min(occupancy.quiet for occupancy in band.values())
    return 1.0 if band[frequency_hz].quiet > STEADY_RISE * lowest else band[frequency_hz].duty
