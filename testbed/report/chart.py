"""Curves with error bars, drawn alike in reports, sweeps and the paper's figures."""

import io
import math
import textwrap
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator
from numpy.typing import ArrayLike

from testbed.files.atomic import write_atomic
from testbed.files.outputs import mark

# Okabe and Ito's colours, which stay apart under colour blindness, and eight of Paul Tol's.
COLOURS = (
    "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000",
    "#882255", "#999933", "#332288", "#44AA99", "#888888", "#DDCC77", "#AA4499", "#661100",
)  # fmt: skip
_MARKERS = "osD^vP"
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titley": 1.0,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "grid.color": "#e4e4e4",
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "text.parse_math": False,  # a label may be a user's text
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "svg.fonttype": "none",
    "svg.hashsalt": "fdaf",
}
# Fixed margins [inch]: a layout engine would draw everything twice.
_LEFT, _RIGHT, _BELOW, _ABOVE, _LINE, _LETTER = 0.75, 0.2, 0.55, 0.35, 0.19, 0.072
UNDATED: dict[str, Any] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {}}


@dataclass(frozen=True)
class Curve:
    """low, high: the ends of the error bars, or of a band. A value that is None leaves a gap."""

    label: str
    x: Any
    y: Any
    low: Any = None
    high: Any = None
    band: bool = False
    style: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Panel:
    """options: for Matplotlib's `Axes.set`. whole_x: whether x counts something."""

    title: str
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    options: dict[str, Any] = field(default_factory=dict)
    whole_x: bool = False


def series_style(number: int, **changes: Any) -> dict[str, Any]:
    """Return the colour and marker of a series."""
    return {"color": COLOURS[number % len(COLOURS)], "marker": _MARKERS[number % len(_MARKERS)]} | changes


def draw(
    panels: Sequence[Panel],
    stamp: str,
    image_format: str,
    *,
    columns: int = 2,
    size: tuple[float, float] = (4.2, 2.8),
) -> bytes:
    """Return the image of panels that share a legend.

    stamp: where the data come from. It is in the image, because images get copied. size: of a panel [inch].
    """
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        image = io.BytesIO()
        figure = _figure(panels, stamp, min(columns, len(panels)), size)
        figure.savefig(image, format=image_format, dpi=150, metadata=UNDATED[image_format])
    return image.getvalue()


def metadata(image_format: str, command: str) -> dict[str, Any]:
    """Return an image's metadata: no date, and the command's mark."""
    return UNDATED[image_format] | {"Software" if image_format == "png" else "Creator": mark(command)}


def save(stem: Path, panels: Sequence[Panel], stamp: str) -> list[Path]:
    """Write STEM.png and STEM.pdf, and return their paths."""
    paths = [stem.with_suffix(suffix) for suffix in (".png", ".pdf")]
    for path in paths:
        write_atomic(path, draw(panels, stamp, path.suffix[1:]))
    return paths


def _figure(panels: Sequence[Panel], stamp: str, columns: int, size: tuple[float, float]) -> Figure:
    labels = list(dict.fromkeys(c.label for panel in panels for c in panel.curves if c.label))
    titles = [textwrap.fill(panel.title, int((size[0] + _RIGHT) / _LETTER / 1.1)) for panel in panels]
    cell_width = _LEFT + size[0] + _RIGHT
    cell_height = _BELOW + size[1] + _ABOVE + _LINE * max(title.count("\n") for title in titles)
    width = columns * cell_width
    across = max(1, int(width / (0.6 + _LETTER * max(map(len, labels), default=0))))
    foot = _LINE * (1.3 + math.ceil(len(labels) / across))
    rows = math.ceil(len(panels) / columns)
    height = rows * cell_height + foot
    figure = Figure(figsize=(width, height))
    handles: dict[str, Any] = {}
    for number, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        row, column = divmod(number, columns)
        left, bottom = column * cell_width + _LEFT, foot + (rows - 1 - row) * cell_height + _BELOW
        axes = figure.add_axes((left / width, bottom / height, size[0] / width, size[1] / height))
        handles |= {curve.label: _plot(axes, curve) for curve in panel.curves}
        axes.set(title=title, xlabel=panel.x_label, ylabel=panel.y_label, **panel.options)
        _ticks(axes, panel)
    if labels:
        place = {"bbox_to_anchor": (0.5, foot / height), "borderaxespad": 0, "borderpad": 0}
        legend: dict[str, Any] = {"loc": "upper center", "ncols": across, "frameon": False, **place}
        figure.legend([handles[label] for label in labels], labels, **legend)
    figure.text(1 - 0.05 / width, 0.05 / height, stamp, ha="right", fontsize=7.5, color="#666666")
    return figure


def _floats(values: ArrayLike) -> np.ndarray:
    array = np.array(values, float)
    return np.where(np.isfinite(array), array, np.nan)


def _plot(axes: Axes, curve: Curve) -> Any:
    x, y = _floats(curve.x), _floats(curve.y)
    (line,) = axes.plot(x, y, **curve.style)
    if curve.low is not None:
        ends, colour = (_floats(curve.low), _floats(curve.high)), line.get_color()
        if curve.band:
            axes.fill_between(x, *ends, color=colour, alpha=0.2, linewidth=0)
        else:
            bars = np.stack([*ends, np.full(len(x), np.nan)], axis=1).ravel()
            axes.plot(np.repeat(x, 3), bars, color=colour, linewidth=0.9, marker="_", markersize=5)
    return line


def plain_log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis with ordinary numbers, and with enough of them over a short range."""
    low, high = axis.get_view_interval()
    if high < 6 * low:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 500 * low else (1,), numticks=9))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def _ticks(axes: Axes, panel: Panel) -> None:
    for name, axis in (("x", axes.xaxis), ("y", axes.yaxis)):
        if f"{name}ticks" in panel.options:
            axis.set_minor_locator(NullLocator())
        elif axis.get_scale() == "log":
            plain_log_ticks(axis)
        else:
            whole = name == "x" and panel.whole_x
            axis.set_major_locator(
                MaxNLocator("auto", steps=[1, 2, 5, 10], integer=whole, min_n_ticks=2 - whole)
            )
