import subprocess

import pytest

from tests.release.interface import RELEASE
from tests.support import ROOT


@pytest.fixture(scope="session")
def released_code(tmp_path_factory):
    """The release's own source, from the history. The tests share it, so that it is compiled once."""
    git = ["git", "-C", ROOT]
    shallow = subprocess.run([*git, "rev-parse", "--is-shallow-repository"], capture_output=True, text=True)
    if shallow.stdout != "false\n":
        pytest.skip(f"this copy has no history to take release {RELEASE} from")
    folder = tmp_path_factory.mktemp("release")
    packages = subprocess.check_output([*git, "archive", RELEASE, "fdaf", "testbed", "sim_backend"])
    subprocess.run(["tar", "-x", "-C", folder], input=packages, check=True)
    # A line in the log proves which code a process ran.
    main = folder / "testbed/__main__.py"
    main.write_text(f"import sys; print({RELEASE!r}, file=sys.stderr)\n{main.read_text()}")
    return folder
