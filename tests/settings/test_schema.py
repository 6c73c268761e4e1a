import json

import pytest
import yaml
from jsonschema import Draft7Validator

from testbed import InputError
from testbed.files.yaml_file import read_yaml
from testbed.settings import schema, settings_from
from testbed.settings.templates import labs, start_lab
from tests.support import ROOT, cli

VALIDATOR = Draft7Validator(schema.json_schema())


def test_the_saved_schema_is_current_and_well_formed(tmp_path):
    Draft7Validator.check_schema(VALIDATOR.schema)
    assert (ROOT / schema.FILE).read_text() == cli("schema", cwd=tmp_path).stdout


@pytest.mark.parametrize(
    "path", [*labs().values(), ROOT / "tests/fixtures/format-1/settings.yaml"], ids=lambda path: path.name
)
def test_every_shipped_file_passes_as_typed_and_as_stored(path):
    tree = read_yaml(path)
    for content in (tree, settings_from(tree).model_dump(mode="json")):
        assert [error.message for error in VALIDATOR.iter_errors(content)] == []


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("radio: {frequency_hz: 2.41 GHz}", True),
        ("nodes: {relay: {bands_hz: [[2.4 GHz, 2500000000]], rx_gain_db: auto}, source: }", True),
        ("design: {methods: 'pdd,direct', custom: {mine: {command: [octave, 3]}}}", True),
        ("{sim: , notes: 5}", True),
        ("sim: {noise_dmb: -50}", False),
        ("sim: {noise_dbm: loud}", False),
        ("sim: {noise_dbm: 20}", False),
        ("trials: 0", False),
        ("nodes: {realy: {antennas: 2}}", False),
        ("nodes: {relay: {bands_hz: [2.4 GHz, 2.5 GHz]}}", False),
        ("waveform: {payload: bpsk}", False),
    ],
)
def test_the_schema_and_the_testbed_agree(text, right):
    tree = yaml.safe_load(text)
    assert VALIDATOR.is_valid(tree) == right
    if right:
        settings_from(tree)
    else:
        with pytest.raises(InputError):
            settings_from(tree)


@pytest.mark.parametrize("lab", ["sim", "pluto"])
def test_a_new_labs_file_names_its_schema_once(lab, tmp_path):
    start_lab(lab, tmp_path)
    assert (tmp_path / "config.yaml").read_text().count(schema.MODELINE) == 1
    assert json.loads((tmp_path / schema.FILE).read_text()) == VALIDATOR.schema
