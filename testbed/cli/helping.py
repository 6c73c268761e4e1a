"""The layout of a command's `--help`."""

from typing import Any

from typer.core import TyperCommand

from testbed.cli.details import DETAILS


def arguments_of(command: Any) -> list[Any]:
    return [param for param in command.params if param.param_type_name == "argument"]


class Command(TyperCommand):
    """Shows an argument as it is typed, without its Python type, and ends with the command's details."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[OPTIONS]", *(argument.metavar for argument in arguments_of(self))]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        options: list[Any] = [param for param in self.get_params(ctx) if param.param_type_name == "option"]
        sections = {
            "Arguments": [(argument.metavar, argument.help) for argument in arguments_of(self)],
            "Options": [option.get_help_record(ctx) for option in options],
            **{
                heading: list(entries.items()) for heading, entries in DETAILS.get(str(self.name), {}).items()
            },
        }
        for heading, entries in sections.items():
            if entries:
                with formatter.section(heading):
                    formatter.write_dl(entries)
