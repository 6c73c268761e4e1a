"""`testbed report`"""

from pathlib import Path
from typing import Annotated

import typer

from testbed.cli import common
from testbed.errors import InputError


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run or a sweep.")],
    trial: Annotated[
        int | None,
        typer.Option(metavar="N", help="The trial to show in detail. Default: the first measured."),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Default: DIR/report.html.")] = None,
    as_json: common.Json = False,
) -> None:
    """Write the report of a run or a sweep again.

    The folder may be unfinished, or still being written. The page is one file with no script, and fetches nothing. A
    banner marks simulated, emulated and model-only data, and every image names its origin.
    """
    from testbed.files.outputs import check_output
    from testbed.report import write_report

    # report.html is the folder's own name, and is always replaced.
    if out is not None and out.resolve() != (folder / "report.html").resolve():
        if out.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"--out: {out} must end in .html")
        check_output(out, "--out", "report")
    path = write_report(folder, trial=trial, out=out)
    if as_json:
        common.print_json({"report": path})
    else:
        print(f"Wrote {path}")
