"""Each oversize input is refused by a process that has neither the memory nor the time to unpack it."""

import gzip
import io
import json
import lzma
import struct
import subprocess
import sys
import tarfile
import zipfile
import zlib
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from tests.files.makers import problem_arrays, save_iq_tar

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap on memory")

MIB = 1 << 20
BOMB = 288 * MIB


def npy_header(count):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": (count,)})
    return stream.getvalue()


def npz_of_zeros(path, stated):
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("x.npy", "w") as member,
    ):
        member.write(npy_header(stated // 8))
        for _ in range(BOMB // MIB):
            member.write(bytes(MIB))


def npz_of_many(path, count):
    with zipfile.ZipFile(path, "w") as archive:
        for number in range(count):
            archive.writestr(f"{number:0200}.npy", npy_header(0))


def mat_of_zeros(path, stated):
    """A compressed variable. Its last megabyte of zeros is packed once, and repeated."""
    head = struct.pack("<10I", 14, BOMB + 48, 6, 8, 6, 0, 5, 8, stated // 8, 1) + b"\1\0\1\0x\0\0\0"
    packer = zlib.compressobj()
    data = packer.compress(head + struct.pack("<II", 9, BOMB)) + packer.flush(zlib.Z_FULL_FLUSH)
    data += (packer.compress(bytes(MIB)) + packer.flush(zlib.Z_FULL_FLUSH)) * (BOMB // MIB)
    path.write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(data)) + data)


def mat_with_an_unknown_type(path):
    """SciPy would crash on it, so it too is read in another process."""
    scipy.io.savemat(path, {"x": np.ones((2, 2))})
    data = bytearray(path.read_bytes())
    data[176] = 0
    path.write_bytes(data)


def mat73_unwritten(path, **layout):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("x", dtype="f8", compression="gzip", **layout)


def sparse(path, head=b"", size=BOMB):
    with path.open("wb") as stream:
        stream.write(head)
        stream.truncate(size)


def archive_with_a_long_name(path):
    entry = tarfile.TarInfo("name")
    entry.type, entry.size = tarfile.GNUTYPE_LONGNAME, BOMB - MIB
    sparse(path, entry.tobuf(tarfile.GNU_FORMAT))


def packed_tar(path, pack, name, kind=tarfile.REGTYPE):
    """gzip and xz both allow one packed piece after another."""
    entry = tarfile.TarInfo(name)
    entry.type, entry.size = kind, BOMB
    path.write_bytes(pack(entry.tobuf(tarfile.GNU_FORMAT)) + pack(bytes(MIB)) * (BOMB // MIB + 1))


def xz_with_a_huge_dictionary(path):
    data = bytearray(lzma.compress(bytes(1024), preset=0))
    data[16] = 39  # 3 GiB, in the header of the first block, which has a checksum
    data[20:24] = struct.pack("<I", zlib.crc32(data[12:20]))
    path.write_bytes(data)


def mat4_head(kind, rows, columns):
    return struct.pack("<5i", kind, rows, columns, 0, 2) + b"x\0"


def iq_tar(**changes):
    return lambda path: save_iq_tar(path, np.ones((8, 2), np.float32), **changes)


def wav(channels=2, size=BOMB, between=b""):
    form = struct.pack("<4sIHHIIHH", b"fmt ", 16, 1, channels, 8000, 16_000 * channels, 2 * channels, 16)
    return (
        b"RIFF" + struct.pack("<I", 2**32 - 1) + b"WAVE" + form + between + b"data" + struct.pack("<I", size)
    )


def text(content):
    return lambda path: path.write_text(content)


def aliases(first, each):
    return text(
        f"a0: &a0 {first}\n" + "".join(f"a{n + 1}: &a{n + 1} {each % ((n,) * 9)}\n" for n in range(12))
    )


OVERSIZE = {
    "long.yaml": (sparse, "limit of 256 KiB"),
    "deep.yaml": (text("a: " + "[" * 100_000), "limit of 32 levels"),
    "many.yaml": (text("a: [" + "1," * 100_000 + "]"), "limit of 50000 values"),
    "aliases.yaml": (aliases("[x]", "[" + "*a%d," * 9 + "]"), "aliases expanded"),
    "texts.yaml": (aliases("x" * 100_000, "[" + "*a%d," * 9 + "]"), "aliases expanded"),
    "bomb.npz": (lambda path: npz_of_zeros(path, BOMB), "limit of 256 MiB"),
    "understated.npz": (lambda path: npz_of_zeros(path, 8), "not as long as its header says"),
    "many.npz": (lambda path: npz_of_many(path, 1001), "limit of 1000 arrays"),
    "more.npz": (lambda path: npz_of_many(path, 5000), "limit of 1024 KiB"),
    "wide.npz": (lambda path: np.savez(path, **problem_arrays(H_sr=np.ones((1, 10**5)))), "limit of 128"),
    "bomb.mat": (lambda path: mat_of_zeros(path, BOMB), "limit of 256 MiB"),
    "understated.mat": (lambda path: mat_of_zeros(path, 8), "longer than its header says"),
    "type.mat": (mat_with_an_unknown_type, "unknown type 0"),
    "bomb73.mat": (lambda path: mat73_unwritten(path, shape=(10**6, 10**6)), "limit of 256 MiB"),
    "chunk73.mat": (
        lambda path: mat73_unwritten(path, shape=(1,), maxshape=(None,), chunks=(BOMB // 8,)),
        "limit",
    ),
    "chunks73.mat": (lambda path: mat73_unwritten(path, shape=(10**6,), chunks=(1,)), "limit"),
    "overstated.npy": (lambda path: path.write_bytes(npy_header(10**12)), "cut short"),
    "header.npy": (
        lambda path: sparse(path, b"\x93NUMPY\2\0" + struct.pack("<I", BOMB - MIB)),
        "array header",
    ),
    "line.csv": (lambda path: sparse(path, b"1," * MIB), "over 4096 characters"),
    "long.csv": (lambda path: sparse(path, b"I,Q\n", 4 * BOMB), "limit of 1 GiB"),
    "long.sigmf-meta": (sparse, "limit of 8192 KiB"),
    "deep.sigmf-meta": (text("[" * 150_000), "not valid JSON"),
    "many.sigmf-meta": (text('{"global": {}, "captures": [' + "{}," * 2_700_000 + "{}]}"), "limit"),
    "name.sigmf": (archive_with_a_long_name, "limit"),
    "bomb.sigmf.gz": (lambda path: packed_tar(path, gzip.compress, "a.sigmf-data"), "limit of 256 MiB"),
    "bomb.sigmf.xz": (
        lambda path: packed_tar(path, partial(lzma.compress, preset=0), "other"),
        "limit of 256 MiB",
    ),
    "name.sigmf.gz": (
        lambda path: packed_tar(path, gzip.compress, "a", tarfile.GNUTYPE_LONGNAME),
        "limit of 256 KiB",
    ),
    "dictionary.sigmf.xz": (xz_with_a_huge_dictionary, "too much memory"),
    "bomb.sigmf.zip": (
        lambda path: path.write_bytes(path.with_name("bomb.npz").read_bytes()),
        "limit of 256 MiB",
    ),
    "many.sigmf.zip": (
        lambda path: path.write_bytes(path.with_name("more.npz").read_bytes()),
        "limit of 256 KiB",
    ),
    "many.sigmf-collection": (
        text('{"collection": {"core:streams": [' + '["a"],' * 99_999 + "[]]}}"),
        "limit of 16",
    ),
    "deep.sigmf-collection": (text("[" * 150_000), "not valid JSON"),
    "entities.iq.tar": (iq_tar(before='<!DOCTYPE a [<!ENTITY b "c">]>', Name="&b;"), "DOCTYPE"),
    "deep.iq.tar": (iq_tar(Name="<a>" * 10**6), "limit of 32 levels"),
    "long.iq.tar": (iq_tar(Name="x" * 9 * MIB), "limit of 8192 KiB"),
    "overstated.iq.tar": (iq_tar(Samples=10**12), "cut short"),
    "name.iq.tar": (archive_with_a_long_name, "limit"),
    "wide.wav": (lambda path: sparse(path, wav(1000)), "limit of 16"),
    "chunks.wav": (lambda path: sparse(path, wav(between=b"JUNK\0\0\0\0" * 10**6)[:-8]), "cannot be read"),
    "chunk.wav": (
        lambda path: sparse(path, wav(between=b"LIST" + struct.pack("<I", BOMB - MIB))[:-8]),
        "cannot be read",
    ),
    "bomb4.mat": (
        lambda path: sparse(path, mat4_head(0, BOMB // 8 - 9, 1)),
        "limit of 256 MiB",
    ),
    "overstated4.mat": (
        lambda path: sparse(path, mat4_head(0, 2**30, 2**30), 99),
        "too soon",
    ),
    "negative4.mat": (lambda path: path.write_bytes(mat4_head(50, -22, 1)), "too soon"),
    "many4.mat": (
        lambda path: path.write_bytes(mat4_head(1, 0, 0) * 10**5),
        "1000 arrays",
    ),
}


@pytest.fixture(scope="module")
def outcomes(folder):
    for name, (make, _) in OVERSIZE.items():
        make(folder / name)
    script = Path(__file__).with_name("capped.py")
    done = subprocess.run([sys.executable, script, *OVERSIZE], cwd=folder, capture_output=True, text=True)
    found = {name: outcome for name, outcome, _ in map(json.loads, done.stdout.splitlines())}
    return dict.fromkeys(OVERSIZE, f"not reached: status {done.returncode}, {done.stderr}") | found


@pytest.mark.parametrize("name", OVERSIZE)
def test_an_oversize_file_is_refused_under_the_caps(outcomes, name):
    assert outcomes[name].startswith("refused: ")
    assert OVERSIZE[name][1] in outcomes[name]
