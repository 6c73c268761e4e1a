"""`testbed init`"""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from fdaf.words import listed
from testbed.cli.common import Json, print_json
from testbed.cli.completion import choices
from testbed.settings.templates import benches, labs, start_lab


def command(
    lab: Annotated[
        str,
        typer.Argument(metavar="[LAB]", help=f"One of: {', '.join(labs())}.", autocompletion=choices(labs())),
    ] = "sim",
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write into.")] = Path(),
    json: Json = False,
) -> None:
    """Write a starting config.yaml for a lab, with its set-up files."""
    written = start_lab(lab, out)
    if json:
        print_json({"lab": lab, "config": written[0], "written": written})
        return
    print(f"Wrote {listed(map(str, written))}.")
    config = "" if out == Path() else f" --config {shlex.quote(str(written[0]))}"
    if lab in benches():
        print(f"Next: testbed run{config}")
    else:
        print("Check each node's uri, max_tx_gain_db and bands_hz: the emissions are your responsibility.")
        print(f"Next: testbed doctor{config}")
