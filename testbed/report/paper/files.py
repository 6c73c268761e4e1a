"""Writes a plot's pictures, its points, and the settings that differ between its folders."""

from collections.abc import Sequence
from pathlib import Path

from testbed.errors import InputError
from testbed.files.atomic import write_atomic
from testbed.files.outputs import begins_with, check_output
from testbed.records.table import csv_lines
from testbed.report.paper.figure import KINDS, FigureStyle, draw
from testbed.report.paper.folders import Folder, differing_settings
from testbed.report.paper.points import Selection
from testbed.sweep.axes import as_text

COLUMNS = ("curve", "origin", "x_column", "x", "y_column", "y", "unit", "low", "high", "results", "kind")
_OUR_TABLES = begins_with(b"curve,origin,x_column,", b"setting,in ", b'setting,"in ')
_ENDINGS = (".pdf", ".svg", ".png", ".csv")


def _points_csv(selection: Selection) -> bytes:
    rows = (
        {
            "curve": series.label,
            "origin": series.origin,
            "x_column": selection.request.x,
            "x": as_text(point.x) if isinstance(point.x, list) else point.x,
            "y_column": name,
            "y": as_text(point.y) if isinstance(point.y, list) else point.y,
            "unit": "dB" if selection.request.db else selection.units[name],
            "low": point.low,
            "high": point.high,
            "results": point.count,
            "kind": point.caveat or ("mean" if point.count > 1 else "value"),
        }
        for series in selection.series
        for name, points in series.points.items()
        for point in points
    )
    return csv_lines(rows, COLUMNS, header=True)


def write_plot(
    out: Path, folders: Sequence[Folder], selection: Selection, figure_style: FigureStyle
) -> list[Path]:
    """Write OUT.pdf, .svg, .png and .csv, and for several folders OUT-settings.csv. Return their paths."""
    stem = str(out.with_suffix("") if out.suffix.lower() in _ENDINGS else out)
    if out.is_dir() and not out.name:
        raise InputError(f"--out: {out} is a folder. Give the name of the files, without an ending.")
    contents = {Path(f"{stem}.csv"): _points_csv(selection)}
    if len(folders) > 1:
        names = ["setting", *(f"in {folder.label}" for folder in folders)]
        rows = (
            dict(zip(names, (key, *map(_cell, values)), strict=True))
            for key, values in differing_settings(folders).items()
        )
        contents[Path(f"{stem}-settings.csv")] = csv_lines(rows, names, header=True)
    pictures = {kind: Path(f"{stem}.{kind}") for kind in KINDS}
    for path in (*pictures.values(), *contents):
        check_output(path, "--out", "plot", is_ours=_OUR_TABLES if path in contents else None)
    contents = {pictures[kind]: image for kind, image in draw(selection, figure_style).items()} | contents
    for path, content in contents.items():
        write_atomic(path, content)
    return list(contents)


def _cell(text: str) -> str | float:
    """A number stays one, or its minus would be taken for a formula's."""
    try:
        return int(text) if text.lstrip("-").isdecimal() else float(text)
    except ValueError:
        return text
