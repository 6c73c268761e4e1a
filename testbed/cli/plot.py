"""`testbed plot`"""

from pathlib import Path
from typing import Annotated

import typer

from testbed.cli import common
from testbed.cli.completion import column_names


def command(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="The folders of runs or sweeps.")],
    x: Annotated[
        str | None,
        typer.Option(
            "--x",
            metavar="NAME",
            help="A column, a setting, or `folder`. Default: a sweep's first axis, or `trial`.",
            autocompletion=column_names,
        ),
    ] = None,
    y: Annotated[
        list[str] | None,
        typer.Option(
            "--y",
            metavar="NAME",
            help="May be repeated. Default: `mse_measured` and `mse_predicted`, "
            "and beside means `mse_with_outages`, if there are any.",
            autocompletion=column_names,
        ),
    ] = None,
    by: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Draw a curve for each value of this too. May be repeated."),
    ] = None,
    where: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=A,B", help="Keep only the results with one of these values. May be repeated."
        ),
    ] = None,
    each: Annotated[bool, typer.Option("--each", help="Draw every result, in place of means.")] = False,
    db: Annotated[bool, typer.Option("--db", help="Show y in dB. A mean is taken before that.")] = False,
    log_x: Annotated[bool, typer.Option("--log-x", help="Make the x axis logarithmic.")] = False,
    log_y: Annotated[bool, typer.Option("--log-y", help="Make the y axis logarithmic.")] = False,
    x_label: Annotated[
        str | None,
        typer.Option(metavar="TEXT", help="The x axis's label. Mathematics goes between dollar signs."),
    ] = None,
    y_label: Annotated[str | None, typer.Option(metavar="TEXT", help="The y axis's label.")] = None,
    labels: Annotated[
        list[str] | None,
        typer.Option("--label", metavar="TEXT", help="A folder's name in the legend. Give one for each."),
    ] = None,
    wide: Annotated[
        bool, typer.Option("--wide", help="Span both columns: 7.16 inches in place of 3.5.")
    ] = False,
    out: Annotated[Path, typer.Option(metavar="NAME", help="The files' name, without an ending.")] = Path(
        "plot"
    ),
    as_json: common.Json = False,
) -> None:
    """Draw any column against any other, for a paper.

    It writes PDF, SVG and PNG, and the points as CSV.

    There is a curve for each folder, method and further axis of a sweep. Results that share an x become a mean with its
    95 % interval by Student's t, which ends at 0 for what cannot be negative. Bit errors are pooled, and get no
    interval; nor do the steps of tracking, which depend on each other. Folders that each have their own value of the
    setting on x make one curve. Flagged results are left out and counted, unless the plot is of `flag`, `diagnosis`
    or `reason`. Outages count in `mse_with_outages`, `bler` and `goodput_bps`.

    With several folders it also lists the settings that differ, and saves them as NAME-settings.csv.
    """
    from testbed.cli import display
    from testbed.report.paper.figure import FigureStyle, note_of
    from testbed.report.paper.files import write_plot
    from testbed.report.paper.folders import differing_settings, load_folders
    from testbed.report.paper.points import PlotRequest, select

    loaded = load_folders(folders, labels or ())
    selection = select(loaded, PlotRequest(x or "", y or (), by or (), where or (), each, db))
    files = write_plot(out, loaded, selection, FigureStyle(x_label, y_label, log_x, log_y, wide))
    differing, names = differing_settings(loaded), [folder.label for folder in loaded]
    if as_json:
        settings = {key: dict(zip(names, values, strict=True)) for key, values in differing.items()}
        curves = [{"label": one.label, "origin": one.origin} for one in selection.series]
        common.print_json(
            {"files": files, "curves": curves, "flagged": selection.flagged, "differing_settings": settings}
        )
        return
    console = display.console()
    if differing:
        console.print(
            display.table(("Settings that differ", *names), ((key, *own) for key, own in differing.items())),
            "",
            sep="\n",
        )
    elif len(loaded) > 1:
        console.print("The folders have the same settings.")
    if note := note_of(selection):
        console.print(f"{note}.")
    console.print(f"Wrote {', '.join(map(str, files))}", soft_wrap=True)
