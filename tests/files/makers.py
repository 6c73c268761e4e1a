"""Writes files as other programs do."""

import io
import tarfile

import h5py
import numpy as np
import scipy.io


def save_mat73(path, arrays, **options):
    """As MATLAB's `save -v7.3`: HDF5 after a header, transposed, at least 2-D, complex as a compound."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            array = np.atleast_2d(value).T
            if array.dtype.kind == "c":
                array = np.ascontiguousarray(array).view(
                    [("real", array.real.dtype), ("imag", array.real.dtype)]
                )
            file.create_dataset(name, data=array, **options).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_tar(path, files, mode="w"):
    with tarfile.open(path, mode, format=tarfile.USTAR_FORMAT) as archive:
        for name, data in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))


def save_iq_tar(path, parts, before="", **changes):
    """As Rohde & Schwarz's specification has it. parts: (samples, numbers in each), as they are stored."""
    fields = {"Name": "test", "Samples": len(parts), "Clock": "6.5e+006", "Format": "complex"}
    fields |= {"DataType": parts.dtype.name, "DataFilename": "a.complex.1ch"} | changes
    body = "".join(f"<{key}>{value}</{key}>" for key, value in fields.items())
    xml = f"""<?xml version="1.0" encoding="UTF-8"?>{before}<RS_IQ_TAR_FileFormat fileFormatVersion="2">{body}
        <UserData><Samples>7</Samples></UserData></RS_IQ_TAR_FileFormat>"""
    save_tar(path, {"a.xml": xml.encode(), "a.complex.1ch": parts.tobytes(), "view.xslt": b""})


ARRAY_WRITERS = {
    "plain.npz": lambda path, arrays: np.savez(path, **arrays),
    "packed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "v6.mat": scipy.io.savemat,
    "v7.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v73.mat": save_mat73,
}


def save_arrays(folder, kind, arrays):
    ARRAY_WRITERS[kind](folder / kind, arrays)
    return folder / kind


def problem_arrays(**changes):
    """A problem whose channels are not square, so that a transposed one cannot pass."""
    rng = np.random.default_rng(0)
    shapes = {"H_sr": (3, 2), "H_rr": (3, 4), "H_rd": (2, 4), "H_sd": (2, 2)}
    arrays = {key: rng.standard_normal((*shape, 2)).view(complex)[..., 0] for key, shape in shapes.items()}
    arrays["H_sd"] *= 0.1
    arrays |= dict.fromkeys(("kappa_s", "kappa_r", "beta_r", "beta_d"), 1e-3)
    arrays |= {"noise_r": 0.01, "noise_d": 0.02, "power_s": 1.0, "power_r": 2.0, "streams": 2.0}
    return {key: value for key, value in (arrays | changes).items() if value is not None}
