"""`testbed export`"""

from pathlib import Path
from typing import Annotated

import typer

from fdaf.words import counted
from testbed.cli import common


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run or a sweep.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE.mat|FILE.nc", help="The file to write. Default: DIR/results.mat."),
    ] = None,
    arrays: Annotated[
        bool, typer.Option("--arrays", help="Add each result's channels, F, G, C and symbols to a .mat file.")
    ] = False,
    as_json: common.Json = False,
) -> None:
    """Write the results of a run or a sweep as a MATLAB or netCDF file.

    A .mat file has the struct `results`, with a column vector for each column of results.csv; a sweep's `summary`
    likewise; their `units`; and `info`, which says where the data came from. A dot in a name becomes an underscore. An
    empty number is NaN, and true is 1. With --arrays, the cell `arrays` has a struct for each row.

    A .nc file is the dataset that `to_xarray` returns, and needs the extra `data`.
    """
    from testbed.export import export

    out = out or folder / "results.mat"
    count = export(folder, out, arrays=arrays)
    if as_json:
        common.print_json({"file": out, "results": count})
    else:
        print(f"Wrote {counted(count, 'result')} to {out}")
