"""Whatever a file holds, a reader returns or raises InputError; and a checksum lets no wrong value through."""

import contextlib
import json
import tarfile
import zipfile

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import wavfile

from testbed.errors import InputError
from testbed.files.arrays import read_arrays
from testbed.files.problem_file import read_problem
from testbed.files.recording import open_recording
from testbed.files.yaml_file import parse_value, read_yaml
from tests.files.makers import ARRAY_WRITERS, problem_arrays, save_arrays, save_iq_tar, save_tar

SAMPLES = np.exp(1j * np.arange(8)).astype(np.complex64)
META = {
    "global": {"core:datatype": "cf32_le", "core:sample_rate": 1e6, "core:num_channels": 2},
    "captures": [{"core:sample_start": 0}, {"core:sample_start": 2}],
}
PIECES = st.sampled_from([b"", b"\0", b"\xff\xff\xff\x7f", b'"', b",", b"\n", b"-", b"[", b"*a", b"9e99"])
EDITS = st.lists(
    st.tuples(st.integers(0, 9999), PIECES | st.binary(max_size=2), st.booleans()), min_size=1, max_size=3
)


def damaged(data, edits):
    """Overwrite or insert each piece; an empty one cuts the file short."""
    for place, piece, overwrite in edits:
        place = place * 7919 % (len(data) + 1)
        data = data[:place] + (piece and piece + data[place + overwrite * len(piece) :])
    return data


def read_recording(path):
    samples = open_recording(str(path))[:, :]
    assert samples.size
    assert np.isfinite(samples).all()


READERS = dict.fromkeys(ARRAY_WRITERS, read_problem) | {"a.yaml": read_yaml}
READERS |= dict.fromkeys(["a.npy", "a.csv", "a.cf32", "a.dat", "a.sigmf-meta", "b.sigmf"], read_recording)
READERS |= dict.fromkeys(
    ["a.wav", "a.iq.tar", "v4.mat", "c.sigmf.gz", "c.sigmf.xz", "c.sigmf.zip", "a.sigmf-collection"],
    read_recording,
)


@pytest.fixture(scope="module")
def clean(folder):
    for kind in ARRAY_WRITERS:
        save_arrays(folder, kind, problem_arrays())
    np.save(folder / "a.npy", SAMPLES)
    for name in ("a.cf32", "a.dat", "a.sigmf-data"):
        np.tile(SAMPLES, 8).tofile(folder / name)
    (folder / "a.sigmf-meta").write_text(json.dumps(META))
    with tarfile.open(folder / "b.sigmf", "w", format=tarfile.USTAR_FORMAT) as archive:
        for name in ("a.sigmf-meta", "a.sigmf-data"):
            archive.add(folder / name, name)
    files = {
        f"c/c{ending}": (folder / f"a{ending}").read_bytes() for ending in (".sigmf-meta", ".sigmf-data")
    }
    for packing in ("gz", "xz"):
        save_tar(folder / f"c.sigmf.{packing}", files, f"w:{packing}")
    with zipfile.ZipFile(folder / "c.sigmf.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
            (folder / name.replace("c/c", "a0")).write_bytes(data)
    (folder / "a.sigmf-collection").write_text(
        '{"collection": {"core:streams": [["a0", ""], {"name": "a0"}]}}'
    )
    wavfile.write(folder / "a.wav", 8000, SAMPLES.view(np.float32).reshape(-1, 2))
    save_iq_tar(folder / "a.iq.tar", SAMPLES.view(np.float32).reshape(-1, 2))
    scipy.io.savemat(folder / "v4.mat", {"note": "text", "x": SAMPLES}, format="4")
    (folder / "a.csv").write_text('Title\nI;Q\n0,5;-1,25\n"2,0";3e-2\n')
    (folder / "a.yaml").write_text('a: &a {x: [1, 2e3], y: "t\\n"}\nb:\n  <<: *a\n  z: |\n    text\n')
    for name, read in READERS.items():
        read(folder / name)
    return {name: (folder / name).read_bytes() for name in READERS}


@pytest.mark.parametrize("name", READERS)
@settings(max_examples=60)
@given(edits=EDITS)
def test_a_damaged_file_is_read_or_refused_by_name(folder, clean, name, edits):
    (folder / name).write_bytes(damaged(clean[name], edits))
    message = name.split(".")[0]
    try:
        READERS[name](folder / name)
    except InputError as error:
        message = str(error)
    assert name.split(".")[0] in message


@pytest.mark.parametrize("name", ["plain.npz", "packed.npz", "v7.mat"])
@given(edits=EDITS)
def test_a_checksum_lets_no_wrong_value_through(folder, clean, name, edits):
    (folder / name).write_bytes(damaged(clean[name], edits))
    expected = problem_arrays()
    with contextlib.suppress(InputError):
        for key, array in read_arrays(folder / name).items():
            np.testing.assert_array_equal(array.squeeze(), expected[key])


def test_a_damaged_compressed_variable_is_not_passed_over(folder, clean):
    for place in range(128, 400):
        data = bytearray(clean["v7.mat"])
        data[place] ^= 1
        (folder / "v7.mat").write_bytes(data)
        with contextlib.suppress(InputError):
            assert "H_sr" in read_arrays(folder / "v7.mat"), place


@pytest.mark.parametrize("name", ["c.sigmf.gz", "c.sigmf.xz", "c.sigmf.zip"])
@given(edits=EDITS)
def test_nor_does_that_of_an_archive(folder, clean, name, edits):
    (folder / name).write_bytes(damaged(clean[name], edits))
    with contextlib.suppress(InputError):
        np.testing.assert_array_equal(open_recording(str(folder / name))[:, :].T.ravel(), np.tile(SAMPLES, 8))


KEYS = ["datatype", "sample_rate", "num_channels", "dataset", "sha512", "offset", "trailing_bytes"]
VALUES = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3) | st.just([1])


@settings(max_examples=100)
@given(key=st.sampled_from([*KEYS, "sample_start", "header_bytes"]), value=VALUES)
def test_any_value_in_a_sigmf_description(folder, clean, key, value):
    meta = json.loads(json.dumps(META))
    (meta["global"] if key in KEYS else meta["captures"][0])[f"core:{key}"] = value
    (folder / "a.sigmf-meta").write_text(json.dumps(meta))
    with contextlib.suppress(InputError):
        read_recording(folder / "a.sigmf-meta")


@settings(max_examples=100)
@given(text=st.text("[]{}'\",:&*!\\ a1e-.\n\t%?|", max_size=12))
def test_any_value_of_set(text):
    with contextlib.suppress(InputError):
        assert isinstance(parse_value(text), type(None) | int | float | str | list | dict)
