"""A trial's raw captures: a SigMF recording for each receiver, and the order of all that the radios answered."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from msgspec import structs

from testbed.errors import InputError
from testbed.files.codec import read_json, write_json
from testbed.files.sigmf_file import read_sigmf_captures, write_sigmf
from testbed.radios.events import Event
from testbed.records.info import RunInfo
from testbed.records.trial import Trial


def write_recordings(
    folder: Path, trial: Trial, recordings: Mapping[str, Sequence[Event]], info: RunInfo
) -> None:
    """Save NNNN-NODE.sigmf-meta and .sigmf-data, and NNNN.json."""
    number = trial.number
    for name, recorded in recordings.items():
        captures = [event.samples for event in recorded if event.samples is not None]
        if captures:
            tuning = vars(trial.radios[name].tuning) if trial.radios else info.settings["radio"]
            write_sigmf(
                folder / f"{number:04d}-{name}",
                captures,
                sample_rate_hz=tuning["sample_rate_hz"],
                frequency_hz=tuning["frequency_hz"],
                description=f"Trial {number} at the {name}, whose radio was {info.radios[name]['kind']}",
                labels=[event.label for event in recorded if event.samples is not None],
            )
    order = {
        name: [structs.replace(event, samples=None) for event in recorded]
        for name, recorded in recordings.items()
    }
    write_json(folder / f"{number:04d}.json", order, indent=0)


def read_recordings(folder: Path, number: int) -> dict[str, list[Event]]:
    """Return what `write_recordings` saved."""
    recordings = read_json(folder / f"{number:04d}.json", dict[str, list[Event]])
    for name, recorded in recordings.items():
        if events := [event for event in recorded if event.has_samples]:
            captures = read_sigmf_captures(folder / f"{number:04d}-{Path(name).name}")
            if len(captures) != len(events):
                raise InputError(
                    f"trial {number} made {len(events)} captures at the {name}, and {len(captures)} are saved"
                )
            for event, samples in zip(events, captures, strict=True):
                event.samples = samples
    return recordings
