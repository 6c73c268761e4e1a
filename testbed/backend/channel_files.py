"""Channel matrices for the simulator, from a user's file or from an earlier run."""

import hashlib
from pathlib import Path

import numpy as np

from testbed.errors import InputError
from testbed.files.arrays import read_arrays
from testbed.records.folder import read_trials, trial_path
from testbed.settings import Settings
from testbed.settings.lab import MAX_ANTENNAS

Links = dict[tuple[str, str], np.ndarray]
KEYS = ("H_sr", "H_rr", "H_rd", "H_sd")


def read_channels(settings: Settings) -> list[Links]:
    """Return the sets of matrices in sim.channels, by (sender, receiver), in √mW per √mW."""
    path = settings.sim.channels
    assert path is not None
    try:
        sets = _from_run(path, settings) if path.is_dir() else _from_file(path)
        return [_split(matrices, settings) for matrices in sets]
    except InputError as error:
        raise InputError(f"sim.channels: {error}") from None


def _from_file(path: Path) -> list[dict[str, np.ndarray]]:
    """Each key holds one matrix, or a stack (trials, rows, columns)."""
    arrays, stacks = read_arrays(path), {}
    for key in KEYS:
        if key not in arrays:
            raise InputError(f"{path} has no {key}; it needs {', '.join(KEYS)}")
        array = arrays[key]
        if (
            array.dtype.kind not in "iufc"
            or array.ndim not in (2, 3)
            or not (array.size and np.isfinite(array).all())
        ):
            raise InputError(f"{key} in {path} must be a matrix of finite numbers, or a stack of them")
        if key == "H_rr" and array.ndim == 3 and array.shape[1] != array.shape[2]:
            raise InputError(
                f"H_rr in {path} has shape {array.shape}. A stack is (trials, rows, columns), and H_rr is "
                "square; in MATLAB, save permute(H, [3 1 2])"
            )
        stacks[key] = array.reshape(-1, *array.shape[-2:])
    count = max(map(len, stacks.values()))
    if any(len(stack) not in (1, count) for stack in stacks.values()):
        raise InputError(f"the stacks in {path} differ in length")
    sets = [{key: stack[number % len(stack)] for key, stack in stacks.items()} for number in range(count)]
    return [matrices | {key: arrays[key] for key in ("user_antennas",) if key in arrays} for matrices in sets]


def _from_run(path: Path, settings: Settings) -> list[dict[str, np.ndarray]]:
    """Each link is scaled for the simulator's 0 dBm; where the run knew no dBm, so that it keeps its SNR."""
    sets = []
    for trial in read_trials(path):
        files = [trial_path(path, trial.number, result.method) for result in trial.results]
        if not (files and files[0].exists() and trial.hardware):
            continue
        arrays = read_arrays(files[0])
        rows = {"r": ["relay"] * len(arrays["H_sr"]), "d": []}
        users = np.ravel(arrays.get("user_antennas", len(arrays["H_rd"])))
        for name, count in zip(list(trial.radios)[2:], users, strict=True):
            rows["d"] += [name] * int(count)
        for key in KEYS:
            sender = trial.radios["source" if key[2] == "s" else "relay"]
            gains = [
                sender.power_limit
                if (sender.tx_unit, trial.radios[name].rx_unit) == ("dBm", "dBm")
                else sender.power_limit
                * 10 ** (settings.sim.noise_dbm / 10)
                / trial.hardware.fit.value(f"noise.{name}")
                for name in rows[key[3]]
            ]
            arrays[key] = np.sqrt(gains)[:, None] * arrays[key]
        sets.append({key: arrays[key] for key in (*KEYS, "user_antennas") if key in arrays})
    if not sets:
        raise InputError(f"the run in {path} has no trial that was sounded")
    return sets


def _split(matrices: dict[str, np.ndarray], settings: Settings) -> Links:
    (relay, source), rows = matrices["H_sr"].shape, len(matrices["H_rd"])
    for key, shape in (("H_rr", (relay, relay)), ("H_rd", (rows, relay)), ("H_sd", (rows, source))):
        if matrices[key].shape != shape:
            raise InputError(
                f"{key} has shape {matrices[key].shape}, and must have {shape} to go with H_sr: "
                "a radio has as many transmit antennas as receive antennas"
            )
    destinations = settings.node_names[2:]
    counts = np.ravel(matrices.get("user_antennas", [rows // len(destinations)] * len(destinations)))
    if len(counts) != len(destinations) or counts.sum() != rows or counts.min() < 1:
        raise InputError(f"the {rows} rows of H_rd cannot be shared among design.users = {len(destinations)}")
    if max(relay, source, *counts) > MAX_ANTENNAS:
        raise InputError(f"a node may have up to {MAX_ANTENNAS} antennas")
    links = {("source", "relay"): matrices["H_sr"], ("relay", "relay"): matrices["H_rr"]}
    for sender, key in (("source", "H_sd"), ("relay", "H_rd")):
        parts = np.split(matrices[key], np.cumsum(counts[:-1]).astype(int))
        links |= {(sender, name): part for name, part in zip(destinations, parts, strict=True)}
    return {link: H.astype(np.complex64) for link, H in links.items()}


def digest_of_channels(settings: Settings) -> str | None:
    """Return a fingerprint of the matrices in sim.channels, so that a resumed run can tell if they changed."""
    if settings.sim.channels is None:
        return None
    matrices = (H for links in read_channels(settings) for H in links.values())
    return hashlib.sha256(b"".join(H.tobytes() for H in matrices)).hexdigest()
