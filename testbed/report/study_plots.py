"""The ten plots: which samples each one shows, their means, and its three files."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fdaf.methods import REGISTRY, SIMPLIFIED, WITH_RXOPT
from testbed.files.atomic import write_atomic
from testbed.records.info import MODEL_ALONE
from testbed.records.table import Row, csv_lines
from testbed.report import chart
from testbed.sweep.studies import Sample
from testbed.sweep.summary import Mean, ends_above_zero

_COLUMNS = ("curve", "x", "mean", "low", "high", "draws")
_DUPLEX = ("pdd", "half-duplex")
_WITHOUT_RXOPT = {trained.name: plain.name for plain, trained in zip(SIMPLIFIED, WITH_RXOPT, strict=True)}
_AWARENESS = (*(name for trained, plain in _WITHOUT_RXOPT.items() for name in (plain, trained)), "pdd")
_STYLE_ORDER = ("pdd", "unaware", "dr-low", "dr-med", "dr-high", "pdd-paper", "half-duplex")
_KAPPA, _NOISE, _RELATIVE = "κ = β [dB]", "Noise [dBm]", "MSE over the best known"
_MAX_BARS = 30


@dataclass(frozen=True)
class Plot:
    """curves: those to show, if not all. against: a quantity whose means take the place of x."""

    name: str
    title: str
    quantity: str
    x_label: str
    y_label: str = "MSE"
    curves: tuple[str, ...] = ()
    against: str | None = None
    x_scale: str = "linear"
    y_scale: str = "log"


PLOTS = (
    Plot("convergence-mse-violation", "The outer loop's path, from right to left", "mse_by_round",
         "Constraint violation ζ", _RELATIVE, against="violation_by_round", x_scale="log", y_scale="linear"),
    Plot("convergence-inner", "The first inner loop", "lagrangian_by_step", "Inner step",
         "Lagrangian over the best known MSE", y_scale="linear"),
    Plot("convergence-outer-mse", "MSE after each outer round", "mse_by_round", "Outer round", _RELATIVE,
         y_scale="linear"),
    Plot("convergence-outer-violation", "Violation after each outer round", "violation_by_round", "Outer round",
         "Constraint violation ζ"),
    Plot("kappa-duplex", "Full against half duplex", "mse_by_kappa_db", _KAPPA, curves=_DUPLEX),
    Plot("kappa-awareness", "Aware against simplified designs", "mse_by_kappa_db", _KAPPA, curves=_AWARENESS),
    Plot("noise-duplex", "Full against half duplex", "mse_by_noise_dbm", _NOISE, curves=_DUPLEX),
    Plot("noise-awareness", "Aware against simplified designs", "mse_by_noise_dbm", _NOISE, curves=_AWARENESS),
    Plot("training", "Training length, with pdd", "mse_by_training", "T", x_scale="log"),
    Plot("antennas", "Array size, with pdd", "mse_by_antennas", "Antennas in each array"),
)  # fmt: skip


def write_plots(folder: Path, results: Sequence[tuple[int, list[Sample]]]) -> list[Path]:
    """Write draws.csv and each plot that has samples, and return the paths."""
    raw = ({"draw": draw, **sample._asdict()} for draw, samples in results for sample in samples)
    paths = [folder / "draws.csv"]
    write_atomic(paths[0], csv_lines(raw, ("draw", *Sample._fields), header=True))
    for plot in PLOTS:
        curves = means(results, plot.quantity)
        if not curves:
            continue
        if plot.against:
            for name, rows in means(results, plot.against).items():
                curves[name] = [
                    row | {"x": other["mean"]} for row, other in zip(curves[name], rows, strict=True)
                ]
        curves = {name: curves[name] for name in plot.curves or sorted(curves, key=_is_slow)}
        paths.append(folder / f"{plot.name}.csv")
        write_atomic(
            paths[-1], csv_lines((row for rows in curves.values() for row in rows), _COLUMNS, header=True)
        )
        draws = max(rows[0]["draws"] for rows in curves.values())
        stamp = f"{MODEL_ALONE}; means of {draws} draws with 95 % intervals"
        paths += chart.save(folder / plot.name, [_panel(plot, curves, draws)], stamp)
    return paths


def _is_slow(curve: str) -> bool:
    return curve in REGISTRY and REGISTRY[curve].slow


def means(results: Iterable[tuple[int, list[Sample]]], quantity: str) -> dict[str, list[Row]]:
    """Return each curve's rows.

    A solver that has stopped keeps its last value, so every mean is over the same draws. The violation spans
    decades, and its mean is geometric.
    """
    courses: dict[str, dict[int, dict[int, float]]] = defaultdict(lambda: defaultdict(dict))
    for draw, samples in results:
        for sample in samples:
            if sample.quantity == quantity:
                courses[sample.curve][draw][sample.x] = sample.value
    geometric = quantity.startswith("violation")
    curves: dict[str, list[Row]] = defaultdict(list)
    for curve, draws in courses.items():
        for x in max(draws.values(), key=len):
            mean = Mean()
            for course in draws.values():
                value = course[min(x, max(course))]
                mean.add(math.log(max(value, 1e-30)) if geometric else value)
            assert mean.value is not None
            figures = {"mean": mean.value}
            if (margin := mean.margin) is not None:
                ends = (mean.value - margin, mean.value + margin)
                low, high = ends if geometric or mean.value <= 0 else ends_above_zero(mean.value, margin)
                figures |= {"low": float(low), "high": float(high)}
            figures = {key: math.exp(value) if geometric else value for key, value in figures.items()}
            curves[curve].append({"curve": curve, "x": x, "draws": mean.count, **figures})
    return dict(curves)


def _panel(plot: Plot, curves: dict[str, list[Row]], draws: int) -> chart.Panel:
    drawn = []
    for number, (name, rows) in enumerate(curves.items()):
        method = _WITHOUT_RXOPT.get(name, name)
        style: dict[str, Any] = chart.series_style(
            _STYLE_ORDER.index(method) if method in _STYLE_ORDER else number
        )
        if method != name:
            style |= {"linestyle": "--", "markerfacecolor": "white"}
        if band := len(rows) > _MAX_BARS:
            style["marker"] = ""
        label = name.replace("kappa -", "κ = −") + ", cold start" * plot.name.startswith("convergence")
        label += f" ({rows[0]['draws']} of the draws)" if rows[0]["draws"] < draws else ""
        x, mean, low, high = ([row.get(key) for row in rows] for key in ("x", "mean", "low", "high"))
        drawn.append(chart.Curve(label, x, mean, low, high, band, style))
    scales = {"xscale": plot.x_scale, "yscale": plot.y_scale}
    return chart.Panel(plot.title, plot.x_label, plot.y_label, drawn, scales, whole_x=True)
