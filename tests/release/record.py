"""Pins the checked-out code as a release: python -m tests.release.record tests/fixtures/release-N

It overwrites nothing. A release is recorded once.
"""

import json
import sys
import tempfile
from pathlib import Path

from tests.release import interface, session


def main(folder):
    folder.mkdir(exist_ok=True)
    described = {
        "python": interface.python_names(),
        "commands": interface.commands(),
        "settings": interface.settings(),
    }
    for name in session.SCRIPTS:
        with tempfile.TemporaryDirectory() as scratch:
            described[f"script-{name}"] = session.play(name, Path(scratch))
    for name, content in described.items():
        with (folder / f"{name}.json").open("x") as stream:
            json.dump(content, stream, indent=1)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
