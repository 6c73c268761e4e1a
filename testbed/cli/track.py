"""`testbed track`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from testbed.cli import common
from testbed.cli.run import unchanged_settings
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
    resume: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Go on after the last step in this folder.")
    ] = None,
    allow_code: common.AllowCode = False,
    as_json: common.Json = False,
) -> None:
    """Keep measuring the first method, and sound and redesign whenever the gap opens; in streams, every time."""
    from testbed.cli.live import tracking_view
    from testbed.cli.results import conclude
    from testbed.records.info import read_info
    from testbed.runs.run import resume_tracking, track
    from testbed.settings import load_settings

    if steps is not None and steps < 1:
        raise InputError(f"--steps must be 1 or more, not {steps}")
    flags: dict[str, Any] = {"backend": backend, "seed": seed}
    if resume is None:
        settings = load_settings(config, overrides, **flags)
    else:
        settings = unchanged_settings(resume, out, config, overrides or [], flags)
    with tracking_view() as watch:
        folder = (
            track(settings, out, steps, watch)
            if resume is None
            else resume_tracking(resume, steps, watch, allow_code)
        )
    conclude(folder, as_json)
    if read_info(folder).steps is None:
        raise KeyboardInterrupt
