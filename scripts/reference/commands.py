"""The page of the commands, from their help."""

from collections.abc import Iterator
from typing import Any

import typer.main

from scripts.reference.markdown import prose, table
from testbed.cli.app import build_app
from testbed.cli.details import DETAILS
from testbed.cli.helping import arguments_of


def _options(command: Any) -> dict[str, str]:
    rows = {f"`{argument.metavar}`": argument.help for argument in arguments_of(command)}
    for option in (one for one in command.params if one.param_type_name == "option"):
        name = ", ".join([*option.opts, *option.secondary_opts]) + (
            f" {option.metavar}" if option.metavar else ""
        )
        default = "" if option.default is None or option.is_flag else f" Default: {option.default}."
        limits = f" From {option.min} to {option.max}." if getattr(option, "max", None) else ""
        rows[f"`{name}`"] = option.help + limits + default
    return rows


def page() -> Iterator[str]:
    root: Any = typer.main.get_command(build_app())
    yield from (
        "# Commands",
        prose(root.help, fields=False),
        table(("Option", "Meaning"), _options(root).items()),
    )
    summaries = ((f"[`{name}`](#testbed-{name})", one.short_help) for name, one in root.commands.items())
    yield table(("Command", "Does"), summaries)
    for name, command in root.commands.items():
        yield from (f"## testbed {name}", prose(command.help, fields=False))
        yield table(("Argument or option", "Meaning"), _options(command).items())
        for heading, entries in DETAILS.get(name, {}).items():
            yield table((heading, ""), entries.items())
