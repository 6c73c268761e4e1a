"""Reading and writing .npz and MATLAB files."""

import errno
import os
import struct

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst

from testbed.errors import InputError, TestbedError
from testbed.files.arrays import read_arrays
from testbed.files.atomic import write_arrays, write_atomic
from tests.files.makers import ARRAY_WRITERS, save_arrays, save_mat73

TYPES = st.sampled_from(["f8", "f4", "c16", "c8", "i2", "u1", "i8"])
TABLES = st.dictionaries(
    st.sampled_from(["H_sr", "x", "a_long_name_of_a_variable"]),
    npst.arrays(TYPES, npst.array_shapes(min_dims=2, max_dims=3, max_side=4)),
    min_size=1,
)


@pytest.mark.parametrize("kind", ARRAY_WRITERS)
@settings(max_examples=25)
@given(arrays=TABLES)
def test_what_another_program_saved_is_read_exactly(folder, kind, arrays):
    found = read_arrays(save_arrays(folder, kind, arrays))
    assert found.keys() == arrays.keys()
    for name, array in arrays.items():
        np.testing.assert_array_equal(found[name], array, strict=True)


@settings(max_examples=20)
@given(arrays=TABLES)
def test_numpy_reads_what_is_written(folder, arrays):
    write_arrays(folder / "own.npz", arrays)
    with np.load(folder / "own.npz") as found:
        for name, array in arrays.items():
            np.testing.assert_array_equal(found[name], array, strict=True)


class Marker:
    """Makes a folder if it is ever unpickled."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_a_pickle_is_never_loaded(tmp_path, warnings_logged):
    np.savez(tmp_path / "a.npz", x=np.ones(2), notes=np.array([Marker(tmp_path / "loaded")], object))
    assert list(read_arrays(tmp_path / "a.npz")) == ["x"]
    assert "`notes` is a pickle" in warnings_logged()[0]
    with pytest.raises(InputError, match="pickle"):
        read_arrays(tmp_path / "a.npz", only="notes")
    assert not (tmp_path / "loaded").exists()


def test_matlab_text_and_structs_are_passed_over(tmp_path, warnings_logged):
    scipy.io.savemat(tmp_path / "a.mat", {"note": "hello", "options": {"a": 1}, "x": 3.0})
    assert read_arrays(tmp_path / "a.mat") == {"x": [[3.0]]}
    assert len(warnings_logged()) == 1
    assert "`options` is a struct" in warnings_logged()[0]


def test_a_matlab_object_is_passed_over(tmp_path, warnings_logged):
    """A `string` or `datetime` has no shape in its header."""
    scipy.io.savemat(path := tmp_path / "a.mat", {"x": 3.0})
    body = struct.pack("<4I", 6, 8, 17, 0) + b"\1\0\4\0when" + b"\1\0\4\0MCOS"
    path.write_bytes(path.read_bytes() + struct.pack("<2I", 14, len(body)) + body)
    assert read_arrays(path) == {"x": [[3.0]]}
    assert "`when` is an object" in warnings_logged()[0]


def test_whole_numbers_that_matlab_stored_as_bytes_are_doubles(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"x": np.uint8([[200, 100]])})
    data = bytearray(path.read_bytes())
    data[144] = 6  # the class
    path.write_bytes(data)
    np.testing.assert_array_equal(read_arrays(path)["x"], np.array([[200.0, 100.0]]), strict=True)


def test_a_complex_double_with_a_whole_real_part_keeps_its_precision(tmp_path):
    head = struct.pack("<8I", 6, 8, 0x806, 0, 5, 8, 1, 1) + b"\1\0\1\0x\0\0\0"
    body = head + struct.pack("<2Ii4x", 5, 4, 2**24 + 1) + struct.pack("<2Id", 9, 8, 0.1)
    scipy.io.savemat(path := tmp_path / "a.mat", {})
    path.write_bytes(path.read_bytes() + struct.pack("<2I", 14, len(body)) + body)
    assert read_arrays(path)["x"].item() == 2**24 + 1 + 0.1j


def test_a_damaged_shape_does_not_shorten_an_array(tmp_path):
    np.savez(path := tmp_path / "a.npz", x=np.arange(9000.0))
    path.write_bytes(path.read_bytes().replace(b"(9000,)", b"(1000,)"))
    with pytest.raises(InputError, match="not as long as its header says"):
        read_arrays(path)


def test_a_link_to_another_file_is_not_followed(tmp_path):
    save_mat73(tmp_path / "other.mat", {"x": 1.0})
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file["x"] = h5py.ExternalLink(str(tmp_path / "other.mat"), "x")
    assert read_arrays(tmp_path / "a.mat") == {}


@pytest.mark.parametrize(
    ("content", "cause"), [(b"", "empty"), (b"H_sr = 1", "neither"), (b"PK\3\4", "damaged")]
)
def test_another_kind_of_file(tmp_path, content, cause):
    (tmp_path / "a.npz").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_arrays(tmp_path / "a.npz")


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    write_atomic(tmp_path / "a", b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(TestbedError, match="disk is full"):
        write_atomic(tmp_path / "a", b"new")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"a": b"old"}
