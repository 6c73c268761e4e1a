"""A program written against a release keeps working. Additions pass; a removal or a change of meaning fails."""

import json

import pytest

from tests.release import interface, session
from tests.support import ROOT

TOLERANCE = 0.01  # another machine rounds single-precision samples otherwise, which reorders random draws


def released(name):
    return json.loads((ROOT / f"tests/fixtures/release-1/{name}.json").read_text())


def test_the_public_names_take_the_same_arguments():
    old = released("python")
    assert interface.broken_calls(old, interface.python_names(old)) == []


def test_the_commands_take_the_same_flags():
    assert interface.broken_calls(released("commands"), interface.commands()) == []


def test_the_settings_keep_their_keys_defaults_and_ranges():
    assert interface.broken_settings(released("settings"), interface.settings()) == []


@pytest.mark.parametrize("name", session.SCRIPTS)
def test_a_script_gets_the_same_statuses_keys_and_figures(name, tmp_path):
    assert interface.lost(released(f"script-{name}"), session.play(name, tmp_path), "", TOLERANCE) == []


def test_the_scripts_use_every_released_command_and_exit_status():
    used = {arguments[0] for script in session.SCRIPTS.values() for arguments in script}
    statuses = {done["exit"] for name in session.SCRIPTS for done in released(f"script-{name}")["commands"]}
    assert (used, statuses) == (released("commands").keys() - {""}, {0, 1, 2, 130})


@pytest.mark.parametrize(
    ("new", "breaks"),
    [
        (lambda a, b=1, c=2, *, d=3, e=4: 0, False),
        (lambda a, c=2, b=1, *, d=3: 0, True),
        (lambda a, b=2, *, d=3: 0, True),
        (lambda a, b=1: 0, True),
        (lambda a, b=1, *, d=3, e: 0, True),
    ],
)
def test_only_an_optional_argument_at_the_end_is_no_break(new, breaks):
    old, new = ({"f": interface.describe_object(one)} for one in (lambda a, b=1, *, d=3: 0, new))
    assert bool(interface.broken_calls(old, new)) == breaks


@pytest.mark.parametrize(
    ("key", "change", "breaks"),
    [
        ("trials", {"maximum": 10**9}, False),
        ("trials", {"minimum": 2}, True),
        ("trials", {"type": "string"}, True),
        ("design.objective", {"enum": ["mse", "rate", "ber"]}, False),
        ("design.objective", {"enum": ["mse"]}, True),
    ],
)
def test_a_setting_may_take_more_values_but_not_fewer(key, change, breaks):
    new = released("settings")
    new[key]["takes"][0] |= change
    assert bool(interface.broken_settings(released("settings"), new)) == breaks
