"""`testbed track`"""

from typing import Annotated

import typer

from testbed.cli import common
from testbed.errors import InputError


def command(
    config: common.Config = None,
    backend: common.Backend = None,
    seed: common.Seed = None,
    overrides: common.Overrides = None,
    out: common.OutFolder = None,
    steps: Annotated[
        int | None, typer.Option(metavar="N", help="Stop after N measurements. Default: go on until Ctrl-C.")
    ] = None,
    as_json: common.Json = False,
) -> None:
    """Keep measuring the first method, and sound and redesign whenever the gap opens; in streams, every time."""
    from testbed.cli.live import tracking_view
    from testbed.cli.results import conclude
    from testbed.runs.run import track
    from testbed.settings import load_settings

    if steps is not None and steps < 1:
        raise InputError(f"--steps must be 1 or more, not {steps}")
    settings = load_settings(config, overrides, backend=backend, seed=seed)
    with tracking_view() as watch:
        folder = track(settings, out, steps, watch)
    conclude(folder, as_json)
    if steps is None:
        raise KeyboardInterrupt
