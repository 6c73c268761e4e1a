"""Makes the manual's reference pages from the code: python -m scripts.reference"""

from pathlib import Path

from scripts.reference import benches, columns, commands, python, settings
from testbed.settings import schema

ROOT = Path(__file__).parent.parent.parent
NOTICE = "<!-- Made from the code by `make reference`. Do not edit. -->"


def contents() -> dict[Path, str]:
    """Return each generated file's text."""
    pages = {
        ROOT / "docs/reference" / f"{module.__name__.rpartition('.')[2]}.md": "\n\n".join(
            [NOTICE, *filter(None, module.page())]
        )
        + "\n"
        for module in (benches, columns, commands, python, settings)
    }
    return pages | {ROOT / schema.FILE: schema.schema_text()}
