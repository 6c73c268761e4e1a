"""A run or a sweep in one file for other programs."""

from pathlib import Path

from testbed.errors import InputError
from testbed.export import matlab
from testbed.extras import require
from testbed.files.atomic import write_atomic
from testbed.files.outputs import check_output, mark
from testbed.records.run import Run
from testbed.sweep.loaded import Sweep, load_either


def export(folder: Path, out: Path, *, arrays: bool = False) -> int:
    """Write a MATLAB or netCDF file, as the name's ending says. Return how many results it holds."""
    kind = out.suffix.lower()
    if kind not in (".mat", ".nc"):
        raise InputError(f"--out: {out} must end in .mat for MATLAB, or in .nc for netCDF")
    if arrays and kind != ".mat":
        raise InputError("--arrays needs a .mat file, since the matrices' sizes differ from result to result")
    if kind == ".nc":
        require("netCDF", "data", "xarray")
    check_output(out, "--out", "export", is_ours=matlab.is_export if kind == ".mat" else None)
    data = load_either(folder)
    if not data.results:
        raise InputError(f"{folder} has no finished trial, so there is nothing to export")
    write_atomic(out, matlab.encode(data, arrays=arrays) if kind == ".mat" else _netcdf(data))
    return len(data.results)


def _netcdf(data: Run | Sweep) -> bytes:
    """Version 3, which every netCDF library reads, and SciPy too."""
    dataset = data.to_xarray()
    dataset.attrs = {"source": mark("export")} | dataset.attrs  # first, since the settings can be long
    return bytes(dataset.to_netcdf(engine="scipy"))
