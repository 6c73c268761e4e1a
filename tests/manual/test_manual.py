"""The manual against the code. scripts/check-install runs the tutorials."""

import json
import re
import shlex
import subprocess
import sys

import pytest
import typer.main
from typer.testing import CliRunner

from fdaf.words import counted, listed
from scripts.reference import contents
from testbed.cli.app import COMMANDS, build_app
from testbed.records.trial import Cause, Flag
from testbed.settings.explain import known_keys
from tests.support import ROOT

WRITTEN = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("docs/tutorials/*.md")]


def test_the_reference_is_that_of_this_code():
    assert [path.name for path, text in contents().items() if path.read_text() != text] == [], (
        "run `make reference`"
    )


def test_the_site_builds_with_no_broken_link_and_can_be_searched(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--quiet", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    index = json.loads((tmp_path / "search/search_index.json").read_text())["docs"]
    assert "troubleshooting.html#flags" in {
        entry["location"] for entry in index if "runaway" in entry["text"]
    }
    for page in tmp_path.rglob("*.html"):
        text = re.sub(r"<!--.*?-->", "", page.read_text(), flags=re.DOTALL)
        for source in (
            re.findall(r'<(?:img|script)[^>]* src="([^"]+)"', text) if page.name != "404.html" else ()
        ):
            assert (page.parent / source).is_file(), (page.name, source)


def test_the_pages_name_only_commands_flags_and_settings_that_exist():
    commands, keys = typer.main.get_command(build_app()).commands, set(known_keys())
    text = "\n".join(path.read_text() for path in WRITTEN)
    calls = re.findall(r"(?:^ *|`|-- )testbed ([a-z]+\b.*?)(?= -- |`| #|$)", text, re.MULTILINE)
    assert len(calls) > 30
    for name, *words in map(shlex.split, calls):
        flags = {flag for param in commands[name].params for flag in param.opts}
        assert {word for word in words if word.startswith("--")} - {"--"} <= flags, (name, words)
    groups = "|".join(key for key in keys if "." not in key)
    named = set(
        re.findall(rf"(?<![\w./])(?:{groups})\.(?!json|md|py|m\b|evaluation|custom\.)[a-z_.]*[a-z]", text)
    )
    assert named - keys == set()


def test_every_flag_and_cause_has_its_remedy():
    page = (ROOT / "docs/troubleshooting.md").read_text()
    assert [word for word in (*Flag, *Cause) if word and f"`{word}`" not in page] == []


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_shows_no_python_type_and_no_huge_number(command):
    done = CliRunner().invoke(build_app(), [*command.split(), "--help"])
    assert (done.exit_code, re.findall(r"<[\w\[\]]+>|\d{10,}|\w\(e?s\)", done.output)) == (0, [])


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("mon", "monitor"),
        ("run --ser", "--serve"),
        ("run --set sim.noise", "sim.noise_dbm="),
        ("init b210_p", "b210_people"),
    ],
)
def test_the_shell_completes_commands_flags_and_values(typed, offered):
    asked = {
        "_TESTBED_COMPLETE": "complete_bash",
        "COMP_WORDS": f"testbed {typed}",
        "COMP_CWORD": str(len(typed.split())),
    }
    assert CliRunner().invoke(build_app(), env=asked, prog_name="testbed").output.split() == [offered]


def test_counts_and_lists_read_as_english():
    assert [counted(count, "pass", "passes") for count in (0, 1, 2)] == ["0 passes", "1 pass", "2 passes"]
    assert [listed("abc"[:count]) for count in (1, 2, 3)] == ["a", "a and b", "a, b and c"]
    sources = [*ROOT.glob("testbed/**/*.py"), *ROOT.glob("testbed/**/*.html"), *ROOT.glob("fdaf/**/*.py")]
    assert [
        path.name for path in sources if re.search(r"\b[a-z-]{3,}\(e?s\)[ ,.:\"]", path.read_text())
    ] == []
