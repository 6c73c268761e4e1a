"""The charts of one trial across the band: each link's response and delay profile, and the MSE."""

import numpy as np

from fdaf.dsp.waveform import EDGE, Frame
from fdaf.estimation.response import Response
from testbed.records.trial import LinkResponse, Trial
from testbed.report.chart import Curve, Panel, series_style

_OFFSET = "Offset from the carrier [MHz]"
_PROFILE_RANGE_DB = 50
_LEAST_SPAN_DB = 2
_MOST_MARKERS = 64


def link_name(link: LinkResponse) -> str:
    return f"{link.sender} to {'itself' if link.sender == link.receiver else link.receiver}"


def responses(trial: Trial, rate_hz: float) -> list[Panel]:
    """Each link's gain against frequency, for every pair of antennas and in the mean."""
    frequencies, panels = np.linspace(-EDGE, EDGE, 201), []
    for link in trial.responses:
        powers = np.abs(Response(link.terms).at(frequencies)).reshape(len(frequencies), -1) ** 2
        mhz, pairs = frequencies * rate_hz / 1e6, _decibels(powers.T)
        thin = {"color": "#999999", "linewidth": 0.6}
        curves = [Curve("one pair of antennas", mhz, pair, style=thin) for pair in pairs if len(pairs) > 1]
        curves.append(Curve("mean", mhz, _decibels(powers.mean(1)), style=series_style(0, marker="")))
        span = pairs.min() - _LEAST_SPAN_DB / 2, pairs.max() + _LEAST_SPAN_DB / 2
        panels.append(Panel(link_name(link).capitalize(), _OFFSET, "Gain [dB]", curves, {"ylim": span}))
    return panels


def delay_profiles(trial: Trial, rate_hz: float) -> list[Panel]:
    """Each link's power against delay, beside what a single path would give."""
    if not trial.responses:
        return []
    reach = 8 + max(len(link.terms) for link in trial.responses) // 2
    delays = np.linspace(-reach, reach, 301)

    def curve(label: str, terms: np.ndarray, style: dict) -> Curve:
        profile = _decibels(Response(terms).delay_profile(delays))
        return Curve(label, delays / rate_hz * 1e6, profile - profile.max(), style=style)

    curves = [
        curve(link_name(link), link.terms, series_style(n, marker=""))
        for n, link in enumerate(trial.responses)
    ]
    curves.append(curve("a single path", np.ones((1, 1, 1)), {"color": "black", "linestyle": ":"}))
    limits = {"ylim": (-_PROFILE_RANGE_DB, 2)}
    return [
        Panel("Delay profile", "Delay from the main path [µs]", "Power against the peak [dB]", curves, limits)
    ]


def mse_by_subband(trial: Trial, rate_hz: float, frame_symbols: int) -> list[Panel]:
    """Each method's predicted MSE as steps, and the measured one as markers."""
    curves = []
    for number, result in enumerate(trial.results):
        if not (result.predicted and (predicted := result.predicted.mse_per_subband)):
            continue
        bands = Frame(frame_symbols).frequencies.reshape(len(predicted), -1) * rate_hz / 1e6
        steps = bands[:, [0, -1]].ravel(), np.repeat(predicted, 2)
        curves.append(
            Curve(f"{result.method}, predicted", *steps, style=series_style(number, marker="", linewidth=0.9))
        )
        if result.measured:
            dots = series_style(number, linestyle="", markersize=4 if len(bands) <= _MOST_MARKERS else 1.5)
            curves.append(
                Curve(
                    f"{result.method}, measured", bands.mean(1), result.measured.mse_per_subband, style=dots
                )
            )
    return [Panel("MSE in each sub-band", _OFFSET, "MSE", curves, {"yscale": "log"})] if curves else []


def _decibels(powers: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(powers, 1e-30))
