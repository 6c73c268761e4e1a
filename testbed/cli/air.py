"""`testbed air`"""

import logging
import time
from typing import Annotated

import typer

from testbed.cli import common

log = logging.getLogger(__name__)
DEFAULT_ADDRESS = "tcp://127.0.0.1:5560"


def command(
    config: common.Config = None,
    overrides: common.Overrides = None,
    bind: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS", help=f"Where to listen. Default: sim.air_address, or {DEFAULT_ADDRESS}."
        ),
    ] = None,
    as_json: common.Json = False,
) -> None:
    """Serve the simulated air, for nodes in processes of their own.

    The simulator's settings are those that this command was started with, apart from `seed` and sim.fault. It has no
    keys.
    """
    from testbed.backend.simulated import serve_air
    from testbed.settings import load_settings

    settings = load_settings(config, overrides)
    with serve_air(settings, bind or settings.sim.air_address or DEFAULT_ADDRESS) as address:
        if as_json:
            common.print_json({"address": address})
        log.info("the simulated air is served on %s", address)
        while True:
            time.sleep(1)
