"""Options and output that the subcommands share."""

import contextlib
import json
import logging
import math
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from testbed.cli.completion import choices, setting_keys
from testbed.errors import InputError

Config = Annotated[
    Path | None,
    typer.Option(
        "--config",
        metavar="FILE",
        help="Settings file. Default: $FDAF_CONFIG, or ./config.yaml if there is one.",
    ),
]
Backend = Annotated[
    str | None,
    typer.Option(
        "--backend",
        metavar="sim|pluto|soapy",
        help="The radios to use. Default: the setting, or sim.",
        autocompletion=choices(["sim", "pluto", "soapy"]),
    ),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change one setting. May be repeated.", autocompletion=setting_keys
    ),
]
Trials = Annotated[int | None, typer.Option("--trials", metavar="N", help="Number of trials.")]
Seed = Annotated[int | None, typer.Option("--seed", metavar="N", help="Seed of everything random.")]
OutFolder = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="A new or empty folder. Default: one under runs/.")
]
AllowCode = Annotated[
    bool,
    typer.Option("--allow-code", help="With --resume: run the methods and modules that the folder names."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]

_printed = False


def was_given(context: typer.Context | None, name: str) -> bool:
    """Tell a flag that the user has typed from one that has its default."""
    source = context.get_parameter_source(name) if context else None
    return source is not None and source.name != "DEFAULT"


def check_resumed_out(resume: Path | None, out: Path | None) -> None:
    """Raise InputError if --out names another folder than --resume."""
    if resume is not None and out is not None and out.resolve() != resume.resolve():
        raise InputError("--resume goes on in the same folder; leave --out out")


def _plain(value: Any) -> Any:
    """Return `value` in JSON's types; JSON has no NaN or infinity, so those become null."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def print_json(result: dict[str, Any]) -> None:
    """Print the command's one JSON object."""
    global _printed
    _printed = True
    print(json.dumps(_plain(result), allow_nan=False), flush=True)


def json_was_printed() -> bool:
    """Tell whether the result is out, so that a later failure adds no second object."""
    return _printed


class _StderrHandler(logging.Handler):
    """Looks `sys.stderr` up for each line, because a live display replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        with contextlib.suppress(OSError):  # a closed terminal or a full disk must not end a node
            print(prefix + record.getMessage(), file=sys.stderr, flush=True)


def start_logging() -> None:
    """Send the testbed's log lines to standard error."""
    logger = logging.getLogger("testbed")
    logger.setLevel(logging.INFO)
    logger.handlers = [_StderrHandler()]
