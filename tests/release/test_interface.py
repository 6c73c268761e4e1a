"""A program written against a release keeps working. Additions pass; a removal or a change of meaning fails."""

import json

import pytest

from tests.release import interface, session
from tests.support import ROOT

TOLERANCE = 0.01  # another machine rounds single-precision samples otherwise, which reorders random draws
# What two measurements of one channel share. Their frames are short: an MSE's standard deviation is about 4 %.
SAME = {
    key: tolerance
    for keys, tolerance in (
        ("point trial trials method flag flagged streams", {"abs": 0}),
        ("mse_predicted mse_predicted_low mse_predicted_high mse_measured", {"rel": 0.15}),
        ("rate_predicted rate_measured", {"rel": 0.04}),
        ("kappa_s_db beta_d_db", {"abs": 3}),  # these lie near the noise, and are known to about ±1.5 dB
        ("kappa_r_db beta_r_db noise_r noise_d evm_sr_db evm_rd_db", {"abs": 1.5}),
    )
    for key in keys.split()
}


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
    old, new = released(f"script-{name}"), session.play(name, tmp_path)
    # A trial now takes further captures, so the same seed gives the same channels with other noise.
    for path in [path for path, table in old["tables"].items() if "mse_measured" in table["columns"]]:
        for was, now in zip(old["tables"][path].pop("rows"), new["tables"][path]["rows"], strict=True):
            for key in was.keys() & SAME.keys():
                # That release read phase noise and compression as the relay's κ and β, which are truly -40 dB.
                truth = now.get(f"sim.{key}", -40) if key in ("kappa_r_db", "beta_r_db") else None
                right = truth is not None and now[key] == pytest.approx(truth, abs=0.5)
                assert right or now[key] == pytest.approx(was[key], **SAME[key]), (path, key)
    assert interface.lost(old, new, "", TOLERANCE) == []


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
