"""Tables and docstrings as Markdown."""

import inspect
import re
from collections.abc import Iterable, Sequence

_NAME = r"[\w*]+(?: \([^)]*\))?"
_NAMES = rf"{_NAME}(?:, {_NAME})*"


def escaped(text: str) -> str:
    """Return prose in which nothing outside backticks is taken for markup, but bold."""
    parts = re.split(r"(`[^`]*`|\*\*[^*]+\*\*)", text)
    parts[::2] = [part.replace("<", "&lt;").replace("*", r"\*") for part in parts[::2]]
    return "".join(parts)


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(cells: Sequence[str]) -> str:
        # Renderers disagree on a bar inside code.
        return "| " + " | ".join(escaped(cell).replace("|", "∣") for cell in cells) + " |"

    return "\n".join([line(headings), "|---" * len(headings) + "|", *map(line, rows)])


def code(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def prose(docstring: str | None, *, fields: bool = True) -> str:
    """Return a docstring's paragraphs. fields: make each sentence that begins with "name:" an item of a list."""
    blocks = []
    for paragraph in inspect.cleandoc(docstring or "").split("\n\n"):
        if paragraph.startswith("    "):
            blocks.append(paragraph)
            continue
        text, *items = (
            re.split(rf"(?:^|(?<=\.) )({_NAMES}): ", " ".join(paragraph.split()))
            if fields
            else [" ".join(paragraph.split())]
        )
        bullets = (
            f"- `{name}`: {escaped(words)}" for name, words in zip(items[::2], items[1::2], strict=True)
        )
        blocks += [escaped(text), "\n".join(bullets)]
    return "\n\n".join(filter(None, blocks))
