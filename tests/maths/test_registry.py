"""The manual's recipe for a new built-in method, followed on a copy of the package."""

import re
import shutil

from tests.lab import SMALL, flags
from tests.support import ROOT, cli_json


def test_a_method_takes_one_file_and_one_line(tmp_path):
    recipe = (ROOT / "docs/architecture.md").read_text().partition("## Adding a method")[2]
    module = re.search(r"```python\n(.*?)```", recipe, re.DOTALL)[1]
    (line,) = re.findall(r"^    Method\(.*\n", recipe, re.MULTILINE)
    package = shutil.copytree(ROOT / "fdaf", tmp_path / "fdaf")
    (package / "solvers/flat.py").write_text(module)
    registry = (package / "methods.py").read_text()
    (package / "methods.py").write_text(registry.replace("_BUILT_IN = (\n", f"_BUILT_IN = (\n{line}"))

    # The working folder comes first on the module path, so the command runs on the copy.
    found = cli_json("run", "--trials=1", *flags(*SMALL, "design.methods=direct,flat"), cwd=tmp_path)[
        "methods"
    ]
    assert found["flat"]["mse_measured"] > found["direct"]["mse_measured"]
    assert found["flat"]["median_gap_db"] < 0.3
