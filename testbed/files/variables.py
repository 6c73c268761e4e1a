"""A recording among the variables of an .npz or MATLAB file."""

import re
from pathlib import Path

import numpy as np

from fdaf.dsp.recorded.signals import Samples
from testbed.errors import InputError
from testbed.files.arrays import read_arrays
from testbed.files.csv_layout import named_columns
from testbed.files.joined import JoinedChannels, Paired
from testbed.files.matrices import Axes, as_channels

_IIO_CHANNEL = re.compile(r"(.*voltage)(\d\d?)")  # an AD936x has I on the even ones, and Q on the odd


def read_variables(path: Path, selector: str) -> Samples:
    """selector: a variable, or several with commas between them, or nothing; and then perhaps a colon and `Axes`."""
    if selector and (found := read_arrays(path, only=[selector])):
        return as_channels(found[selector], f"{path}:{selector}")
    listed, _, word = selector.rpartition(":")
    listed, axes = (listed, Axes(word)) if word in list(Axes) else (selector, None)
    names = [name.strip() for name in listed.split(",")] if listed else []
    found = read_arrays(path, only=names) if names else {}
    if not names or len(found) < len(set(names)):
        missing = [name for name in names if name not in found]
        found = {key: array for key, array in read_arrays(path).items() if array.size > 1}
        names = [] if missing else list(found) if len(found) == 1 else _parts_of_one_signal(found)
        if not names:
            cause = f"has no variable `{missing[0]}`" if missing else "does not hold exactly one signal"
            raise InputError(
                f"{path} {cause}. Write {path.name}:VARIABLE, one of: {', '.join(found) or '(none)'}. "
                f"If I and Q are two of them, write {path.name}:I,Q with their names."
            )
    source = f"{path}:{listed}" if listed else str(path)
    if len(names) == 1:
        return as_channels(found[names[0]], source, axes)
    return _together([found[name] for name in names], source, axes)


def _parts_of_one_signal(arrays: dict[str, np.ndarray]) -> list[str]:
    """Return the names as I and Q in turn, if they leave no doubt; or nothing."""
    names = list(arrays)
    if len(names) % 2 or any(array.dtype.kind == "c" for array in arrays.values()):
        return []
    channels = {(match[1], int(match[2])): name for name in names if (match := _IIO_CHANNEL.fullmatch(name))}
    if len(channels) == len(names) and len({device for device, _ in channels}) == 1:
        in_pairs = all((device, number ^ 1) in channels for device, number in channels)
        return [channels[key] for key in sorted(channels)] if in_pairs else []
    # Two pairs may as well be what was sent and what was received.
    return [names[place] for place in named_columns(names)] if len(names) == 2 else []


def _together(arrays: list[np.ndarray], source: str, axes: Axes | None) -> Samples:
    """Real variables are I and Q in turn, and complex ones are antennas."""
    if len({(array.squeeze().shape, array.dtype.kind == "c") for array in arrays}) > 1:
        raise InputError(f"{source}: the variables must have one size, and be all real or all complex.")
    is_real = arrays[0].dtype.kind != "c" and axes is not Axes.ANTENNAS
    if is_real and len(arrays) % 2:
        raise InputError(f"{source}: real variables are I and Q in turn, so name an even number of them.")
    if not is_real:
        return JoinedChannels([as_channels(array, source, axes) for array in arrays])
    if any(array.dtype.kind not in "iuf" for array in arrays):
        raise InputError(f"{source}: the variables must hold numbers.")
    with np.errstate(over="ignore", invalid="ignore"):
        pairs = Paired(np.array([array.ravel() for array in arrays]))[:, :]
    return JoinedChannels([as_channels(pair.reshape(arrays[0].shape), source, axes) for pair in pairs])
