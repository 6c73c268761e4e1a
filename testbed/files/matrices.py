"""What the axes of a saved array mean: time, antennas, I and Q, or buffers that follow each other."""

import logging
from enum import StrEnum

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fdaf.dsp.recorded.signals import Samples, power
from testbed.errors import InputError
from testbed.files.joined import Buffers, Paired

MAX_CHANNELS = 16
_USUAL_ANTENNAS = 4
_MEMORY, _SHORTEST, _JOINTS = 8, 64, 16  # samples of the predictor and of a buffer; joints that are looked at
_log = logging.getLogger(__name__)


class Axes(StrEnum):
    """rows, columns: each of them is a buffer. antennas: the shorter axis counts them, even if it is a real pair."""

    ROWS = "rows"
    COLUMNS = "columns"
    ANTENNAS = "antennas"


def as_channels(array: np.ndarray, source: str, axes: Axes | None = None) -> Samples:
    """Return (channels, samples). Unless told, time runs along the longer axis, and two real rows are I and Q."""
    shape, array = array.shape, np.atleast_2d(array.squeeze())
    in_buffers = axes in (Axes.ROWS, Axes.COLUMNS)
    if array.ndim > 2 + in_buffers or array.dtype.kind not in "iufc":
        hint = f" For buffers by antennas by samples, write {source}:rows." * (array.ndim == 3)
        raise InputError(
            f"{source} is {array.dtype} of shape {shape}. It must be a vector or matrix of numbers.{hint}"
        )
    if axes is None and array.dtype.kind == "c" and (axes := _buffer_axis(array)):
        _log.warning(
            "%s: its %s continue each other, and are read as buffers of one antenna. "
            "To be sure write %s:%s, or else %s:antennas.", source, axes, source, axes, source,
        )  # fmt: skip
    samples: Samples = array.T if array.shape[0] > array.shape[1] else array
    if axes in (Axes.ROWS, Axes.COLUMNS):
        array = array if axes is Axes.ROWS else array.T
        samples = Buffers(array if array.ndim == 3 else array[:, None])
    elif axes is None and (count := samples.shape[0]) > _USUAL_ANTENNAS:
        advice = f"If they are buffers of one antenna, write {source}:{'rows' if count == len(array) else 'columns'}"
        if count > MAX_CHANNELS:
            raise InputError(f"{source} has {count} channels, over the limit of {MAX_CHANNELS}. {advice}.")
        _log.warning("%s: %d antennas are assumed. %s; or else %s:antennas.", source, count, advice, source)
    if array.dtype.kind == "c" or axes is Axes.ANTENNAS:
        return samples
    if samples.shape[0] != 2:
        _log.warning("%s is read as a real signal. For I and Q save complex numbers, or two columns.", source)
        return samples
    return Paired(samples)


def _buffer_axis(matrix: np.ndarray) -> Axes | None:
    for axes, buffers in ((Axes.ROWS, matrix), (Axes.COLUMNS, matrix.T)):
        if (
            len(buffers) > 1
            and buffers.shape[1] >= _SHORTEST
            and _continue_each_other(buffers[: _JOINTS + 1])
        ):
            return axes
    return None


def _continue_each_other(buffers: np.ndarray) -> bool:
    """Tell whether each one's end predicts the next one's start, and not its own. That needs an oversampled signal."""
    with np.errstate(all="ignore"):
        starts, ends = (np.array(part, complex) for part in (buffers[:, :256], buffers[:, -256:]))
        starts, ends = (part / np.abs(ends).max() for part in (starts, ends))
        if not (np.abs([starts, ends]) < 1e6).all():
            return False

    def windows(samples: np.ndarray) -> np.ndarray:
        return sliding_window_view(samples, _MEMORY + 1, axis=1).reshape(-1, _MEMORY + 1)

    inside = windows(np.vstack([starts, ends]))
    predictor = np.append(np.linalg.lstsq(inside[:, :-1], inside[:, -1], rcond=1e-5)[0], -1)
    usual = power(inside @ predictor).mean()
    onwards, round_to_itself = (
        power(windows(np.hstack([before[:, -_MEMORY:], after[:, :_MEMORY]])) @ predictor).mean()
        for before, after in ((ends[:-1], starts[1:]), (ends, starts))
    )
    return bool(onwards < 4 * usual and round_to_itself > 30 * usual)
