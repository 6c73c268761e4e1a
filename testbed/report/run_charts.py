"""The charts of a run. Each function returns no panel if the run has nothing to show in it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fdaf.estimation.hardware import Hardware
from testbed.records.symbols import first_symbols
from testbed.records.table import Row
from testbed.records.trial import Arrays
from testbed.report.chart import Curve, Panel, series_style

MAX_MARKERS = 60
MAX_POINTS = 2000
SYMBOLS_SHOWN = 1200
_GUIDE = {"color": "#555555", "linewidth": 0.8}


def agreement(rows: Sequence[Row], methods: Sequence[str], designs: Sequence[int] = ()) -> list[Panel]:
    """Measured and predicted MSE by trial, and their ratio. designs: the steps at which tracking redesigned."""
    levels, gaps, outside = [], [], []
    for number, method in enumerate(methods):
        own = [row for row in rows if row["method"] == method and row["mse_predicted"]]
        if not own:
            continue
        own = own[:: -(-len(own) // MAX_POINTS)]
        many = bool(designs) or len(own) > MAX_MARKERS
        shift = 0 if many else 0.6 * ((number + 0.5) / len(methods) - 0.5)
        x = np.array([row["trial"] for row in own]) + shift
        predicted, low, high, measured = (
            np.array([row[f"mse_{key}"] for row in own], float)
            for key in ("predicted", "predicted_low", "predicted_high", "measured")
        )
        dots = series_style(number, linestyle="", markersize=2 if many else 4, rasterized=many)
        dashes = (
            series_style(number, marker="", linewidth=0.8)
            if many
            else series_style(number, linestyle="", marker="_", markersize=9)
        )
        ratios = [10 * np.log10(values / predicted) for values in (measured, low, high)]
        levels += [
            Curve(f"{method}, predicted", x, predicted, low, high, many, dashes),
            Curve(f"{method}, measured", x, measured, style=dots),
        ]
        gaps.append(Curve("", x, ratios[0], ratios[1], ratios[2], many, dots))
        outside += [(x[i], ratios[0][i]) for i, row in enumerate(own) if row["in_interval"] is False]
    if not levels:
        return []
    span = [rows[0]["trial"] - 0.5, rows[-1]["trial"] + 0.5]
    gaps.append(Curve("", span, [0, 0], style=_GUIDE))
    if outside and len(outside) <= MAX_MARKERS:
        ring = {"linestyle": "", "marker": "o", "markersize": 10, "fillstyle": "none", "color": "#b00020"}
        where, how_far = zip(*outside, strict=True)
        gaps.append(Curve("outside the interval", where, how_far, style=ring))
    if designs:
        mark = {"linestyle": "", "marker": "^", "color": "black"}
        gaps.append(Curve("new design", designs, np.zeros(len(designs)), style=mark))
    step = "Step" if designs else "Trial"
    return [
        Panel("MSE, with the 95 % interval", step, "MSE", levels, {"xlim": span, "yscale": "log"}, True),
        Panel("Measured over predicted", step, "Gap [dB]", gaps, {"xlim": span}, True),
    ]


def constellations(arrays: Mapping[str, Arrays], gaussian: bool) -> list[Panel]:
    """Each method's estimates Cᴴy, and their errors on one scale."""
    clouds = {}
    for method, own in arrays.items():
        if "y" in own:
            clouds[method] = first_symbols(own, SYMBOLS_SHOWN)
    errors = [np.abs(estimates - sent).ravel() for estimates, sent in clouds.values()]
    reach = 1.2 * max((float(np.quantile(error, 0.995)) for error in errors), default=1)
    panels = []
    for method, (estimates, sent) in clouds.items():
        received = _cloud(estimates)
        if not gaussian:
            ideal = np.unique(sent.round(4))
            cross = {"linestyle": "", "marker": "+", "color": "black", "zorder": 3}
            received.insert(0, Curve("sent", ideal.real, ideal.imag, style=cross))
        panels += [
            Panel(f"{method}: received", "I", "Q", received, _square(max(3 if gaussian else 1.8, reach))),
            Panel(f"{method}: error", "I", "Q", _cloud(estimates - sent), _square(reach)),
        ]
    return panels


def _cloud(symbols: np.ndarray) -> list[Curve]:
    dots = {"linestyle": "", "marker": ".", "markersize": 3, "markeredgewidth": 0, "rasterized": True}
    return [
        Curve(f"stream {number + 1}", stream.real, stream.imag, style=series_style(number, **dots))
        for number, stream in enumerate(symbols)
    ]


def _square(reach: float) -> dict[str, Any]:
    return {"xlim": (-reach, reach), "ylim": (-reach, reach)}


def evm(hardware: Hardware | None) -> list[Panel]:
    """Each link's EVM against power, with the fit."""
    curves = []
    for number, link in enumerate(hardware.links if hardware else ()):
        power, name = [point.power_db for point in link.points], f"{link.sender} to {link.receiver}"
        curves += [
            Curve(
                "", power, [point.fitted_db for point in link.points], style=series_style(number, marker="")
            ),
            Curve(
                name, power, [point.evm_db for point in link.points], style=series_style(number, linestyle="")
            ),
        ]
    title, x_label = "Measured (markers) and fitted (lines)", "Power of one antenna, against the limit [dB]"
    return [Panel(title, x_label, "EVM [dB]", curves)] if curves else []


def convergence(arrays: Mapping[str, Arrays]) -> list[Panel]:
    """The course of each PDD design."""
    objective, violation = [], []
    for number, (method, own) in enumerate(arrays.items()):
        if "trace_mse" in own:
            # Each outer round repeats the point at which the one before it ended.
            steps = np.arange(len(own["trace_mse"])) - own["trace_outer_round"]
            style = series_style(number) if len(steps) <= MAX_MARKERS else series_style(number, marker="")
            objective.append(Curve(method, steps, own["trace_mse"], style=style))
            violation.append(Curve(method, steps, np.maximum(own["trace_violation"], 1e-30), style=style))
    if not objective:
        return []
    top = 1.1 * max(float(np.max(curve.y)) for curve in objective)
    every = np.concatenate([curve.y for curve in violation])
    span = every.min() / 10, max(10 * every.max(), 1e-4)  # so that mere rounding errors look flat
    return [
        Panel("MSE under the model", "Inner step", "MSE", objective, {"ylim": (0, top)}, True),
        Panel("Constraint violation", "Inner step", "ζ", violation, {"yscale": "log", "ylim": span}, True),
    ]
