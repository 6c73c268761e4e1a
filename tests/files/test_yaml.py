"""Settings files as people save them, and quantities as they write them."""

import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.errors import InputError
from testbed.files.units import parse_quantity
from testbed.files.yaml_file import parse_value, read_yaml
from testbed.settings import load_settings
from tests.support import ROOT

CONFIG = (ROOT / "config.yaml").read_text(encoding="utf-8") + "\n# 20 °C\n"
SAVED = {
    "BOM": CONFIG.encode("utf-8-sig"),
    "CRLF": CONFIG.replace("\n", "\r\n").encode(),
    "CR": CONFIG.replace("\n", "\r").encode(),
    "UTF-16": CONFIG.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian without a mark": CONFIG.encode("utf-16-be"),
    "UTF-32": CONFIG.encode("utf-32"),
    "a code page in comments": CONFIG.encode("cp1252", errors="replace"),
    "hard spaces": CONFIG.replace(" ", "\u00a0").encode(),
    "typographic minus": re.sub(r"-(?=\d)", "\u2212", CONFIG).encode(),
    "document marks": f"---\n{CONFIG}...\n".encode(),
    "DOS end of file": CONFIG.encode() + b"\x1a",
    "exponents": re.sub(r"([\d.]+) MHz", r"\1e6", re.sub(r"([\d.]+) GHz", r"\1e9", CONFIG)).encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_saved_variant_gives_the_clean_settings(tmp_path, way):
    (tmp_path / "clean.yaml").write_bytes(CONFIG.encode())
    (tmp_path / "saved.yaml").write_bytes(SAVED[way])
    assert SAVED[way] != CONFIG.encode()
    assert load_settings(tmp_path / "saved.yaml") == load_settings(tmp_path / "clean.yaml")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"a: 1\nb: 2\na: 3", "line 3: duplicate key `a`, first set on line 1"),
        (b"a:\n\tb: 1", "line 2: .*spaces in place of tabs"),
        (b"a: 1\n---\nb: 2", "second document"),
        (b"a: caf\xe9", "unknown encoding"),
        (b"a: !!python/name:os.getcwd", "tag .* not allowed"),
        (b"a: &a [*a]", "no anchor"),
        (b'a: "C:\\data"', "single quotes"),
        (b"a:1", "space after the colon"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, text, cause):
    (tmp_path / "a.yaml").write_bytes(text)
    with pytest.raises(InputError, match=cause):
        read_yaml(tmp_path / "a.yaml")


@pytest.mark.parametrize(
    ("text", "value"),
    [("1e-4", 1e-4), ("2.4e9", 2.4e9), ("010", "010"), ("1:30", "1:30"), ("no", "no"), ("[a, 1]", ["a", 1])],
)
def test_a_value_is_what_it_looks_like(tmp_path, text, value):
    (tmp_path / "a.yaml").write_text(f"key: {text}")
    assert read_yaml(tmp_path / "a.yaml")["key"] == parse_value(text) == value


def test_a_merged_table_is_a_copy_that_own_keys_override(tmp_path):
    (tmp_path / "a.yaml").write_text("a: &a {x: [1], y: 2}\nb: {y: 3, <<: *a}")
    tree = read_yaml(tmp_path / "a.yaml")
    assert tree["b"] == {"x": [1], "y": 3}
    assert tree["b"]["x"] is not tree["a"]["x"]


WORDS = st.text("abc 01e.-:#é", max_size=8)
LEAVES = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | WORDS
TREES = st.recursive(
    LEAVES, lambda x: st.lists(x, max_size=3) | st.dictionaries(WORDS, x, max_size=3), max_leaves=8
)


@given(
    tree=st.dictionaries(WORDS, TREES, max_size=3), encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])
)
def test_any_tree_comes_back(folder, tree, encoding):
    (folder / "a.yaml").write_text(json.dumps(tree, indent=1, ensure_ascii=False), encoding=encoding)
    assert read_yaml(folder / "a.yaml") == tree


@given(
    number=st.integers(-(10**6), 10**6),
    unit=st.sampled_from([("Hz", 0), ("kHz", 3), ("MHz", 6), ("GHz", 9), ("MS/s", 6), ("", 0)]),
    space=st.sampled_from(["", " ", "\u00a0"]),
)
def test_a_prefix_scales_without_rounding(number, unit, space):
    assert parse_quantity(f"{number / 1000}{space}{unit[0]}", "hz") == float(f"{number}e{unit[1] - 3}")


@pytest.mark.parametrize(
    ("text", "unit", "cause"),
    [
        ("2,400 MHz", "hz", "comma"),
        ("2 mHz", "hz", "milli"),
        ("-40 dBm", "db", "wrong unit"),
        ("10⁶", "hz", "unit"),
    ],
)
def test_a_doubtful_quantity_is_refused(text, unit, cause):
    with pytest.raises(ValueError, match=cause):
        parse_quantity(text, unit)


def test_a_long_file_reads_and_fails_as_a_short_one_does(tmp_path):
    path, comments = tmp_path / "a.yaml", ("#" * 99 + "\n") * 600
    path.write_text("a: [1e-4, no, '2']\n" + comments)
    assert read_yaml(path) == {"a": [1e-4, "no", "2"]}
    path.write_text("a:\n\tb: 1\n" + comments)
    with pytest.raises(InputError, match=r"line 2.*spaces in place of tabs"):
        read_yaml(path)
