"""`testbed calibrate`"""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from testbed.cli import common
from testbed.errors import InputError


def command(
    config: common.Config = None,
    backend: common.Backend = None,
    seed: common.Seed = None,
    overrides: common.Overrides = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A new file for the result.")] = Path(
        "calibration.json"
    ),
    as_json: common.Json = False,
) -> None:
    """Fit the distortion to a power sweep, and save it for later runs.

    A run with the setting calibration.file skips the power sweep, keeps the calibration's receive gains, and measures
    only the noise afresh. It refuses the file, naming the difference, if the radios, their gains or driver settings,
    the frequency, the rate, the back-off, the payload, the corrections or the canceller have changed.

    The file is JSON, with `format`, `created`, the `conditions` under which it holds, the receive gains, the radios'
    state, and in `hardware` the fit, its covariance and the sweep.
    """
    from functools import partial

    from testbed.backend.lab import open_bench
    from testbed.cli import display
    from testbed.controller.calibration_file import make_calibration_file
    from testbed.files.codec import plain, write_json
    from testbed.settings import load_settings

    settings = load_settings(config, overrides, backend=backend, seed=seed)
    if out.exists():
        raise InputError(f"{out} exists already; remove it, or choose another --out")
    if not out.parent.is_dir():
        raise InputError(f"--out: there is no folder {out.parent}")
    with open_bench(settings) as bench:
        settings.check_pilots(bench.layout.antennas)
        calibration = bench.despite_losses(partial(make_calibration_file, bench))
        bench.surroundings.check_unbroken()
    write_json(out, calibration)
    hardware = calibration.hardware
    if as_json:
        figures = {"levels": hardware.levels, "links": hardware.links, "notes": hardware.notes}
        common.print_json({"file": out, "rx_gains_db": calibration.rx_gains_db, **plain(figures)})
    else:
        console = display.console()
        display.show_hardware(console, hardware, calibration.radios)
        setting = shlex.quote(f"calibration.file={out}")
        console.print(f"Saved. Use it with: testbed run --set {setting}", soft_wrap=True)
