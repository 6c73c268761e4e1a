"""`testbed keygen`"""

from pathlib import Path
from typing import Annotated

import typer

from fdaf.words import counted
from testbed.cli import common

USUAL = ("controller", "source", "relay", "destination")


def command(
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="[NAME]...", help=f"Whose keys. Default: {', '.join(USUAL)}."),
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the keys.")] = Path("keys"),
    as_json: common.Json = False,
) -> None:
    """Write the keys with which a controller and its nodes know each other.

    Each name gets NAME.key and NAME.key_secret, which are ZeroMQ certificates and readable by their owner alone. No
    key is ever overwritten.
    """
    from testbed.net.keys import generate

    paths = generate(out, names or USUAL)
    if as_json:
        common.print_json({"folder": out, "files": paths})
    else:
        print(
            f"Wrote {counted(len(paths) // 2, 'key pair')} to {out}.\n"
            "Give each machine every NAME.key, and only its own NAME.key_secret.\n"
            "Then set network.keys to that folder on each."
        )
