"""I and Q as the channels of a WAV file, as many receiver programs save them. libsndfile reads it."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.files.opening import open_bytes

# Each as SigMF names the type of a pair.
_SUBTYPES = {
    "PCM_U8": "cu8",
    "PCM_16": "ci16",
    "PCM_24": "ci24",
    "PCM_32": "ci32",
    "FLOAT": "cf32",
    "DOUBLE": "cf64",
}


def is_wav(path: Path) -> bool:
    """Tell by the content. RF64 is the form for more than 4 GiB."""
    with open_bytes(path) as stream:
        head = stream.read(12)
    return head[:4] in (b"RIFF", b"RIFX", b"RF64") and head[8:12] == b"WAVE"


class WavFile:
    """Stands for the real channels (channels, samples), at a full scale of 1."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with self._opened() as file:
            if file.subtype not in _SUBTYPES:
                raise InputError(
                    f"{path} is coded as {file.subtype}, which is for sound. Record PCM or floats."
                )
            self.shape, self.sample_rate_hz = (file.channels, file.frames), float(file.samplerate)
            self.pair_type = _SUBTYPES[file.subtype]
            if re.search(r"^data : \d+ \(should be", file.extra_info, re.MULTILINE):
                logging.getLogger(__name__).warning(
                    "%s is shorter than its header says. The %d samples that it holds are read.",
                    path,
                    file.frames,
                )

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        import soundfile

        try:
            # Given a name, the library would take the ending `.raw` at its word. It closes the descriptor.
            with soundfile.SoundFile(os.open(self._path, os.O_RDONLY)) as file:
                yield file
        except (soundfile.SoundFileError, OSError) as error:
            cause = str(getattr(error, "error_string", error)).rstrip(".")
            raise InputError(f"{self._path} cannot be read as WAV ({cause}). Copy it again.") from None

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        start, stop, _ = index[1].indices(self.shape[1])
        with self._opened() as file:
            file.seek(start)
            samples = file.read(max(stop - start, 0), "float32", always_2d=True)
        if len(samples) < stop - start:
            raise InputError(f"{self._path} became shorter while it was read. Wait until it is written.")
        return samples.T[index[0]]
