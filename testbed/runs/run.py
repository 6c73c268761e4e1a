"""A run: trial after trial into a folder, from the start or from where it stopped."""

import logging
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from testbed.backend.channel_files import digest_of_channels
from testbed.backend.lab import open_bench
from testbed.backend.run_info import new_run_info
from testbed.controller.bench import Bench
from testbed.controller.calibrate import conditions, load_calibration
from testbed.controller.trial import Outcome, run_trial
from testbed.errors import InputError, TestbedError
from testbed.records.folder import RunFolder, check_unused, read_trials
from testbed.records.info import digest_of_settings, read_info
from testbed.records.trial import Trial
from testbed.runs.tracker import Tracker
from testbed.settings import Settings, settings_from
from testbed.settings.load import differences

log = logging.getLogger(__name__)
FAILURES_IN_A_ROW = 5

Watcher = Callable[[Trial], None]


@contextmanager
def new_run(settings: Settings, out: Path | None, kind: str = "run") -> Iterator[tuple[Bench, RunFolder]]:
    """Check all that can be checked, and only then make the folder. Leaving mutes, and writes the status."""
    if out is not None:
        check_unused(out)
    calibration = load_calibration(settings)
    with open_bench(settings) as bench:
        if calibration:
            calibration.check(conditions(bench), settings.calibration.file)
        info = new_run_info(kind, settings, bench.nodes, calibration)
        with RunFolder.create(out, info) as folder:
            try:
                yield bench, folder
            finally:
                bench.client.release()  # before the disk, which may be slow or full
                folder.add_logs(bench.client.take_logs())


def start(settings: Settings, out: Path | None, watch: Watcher) -> Path:
    """Run all trials, and return the folder."""
    with new_run(settings, out) as (bench, folder):
        _finish(bench, folder, watch)
    return folder.path


def resume(path: Path, watch: Watcher) -> Path:
    """Run the trials that are missing, with the settings and the radios that the run began with."""
    info = read_info(path)
    if info.kind == "sweep":
        raise InputError(
            f"{path} is a point of a sweep; go on with `testbed sweep --resume {path.parent.parent}`"
        )
    if info.kind != "run":
        raise InputError(f"{path} comes from `testbed {info.kind}`, which cannot be resumed; start it again")
    if digest_of_settings(info.settings) != info.settings_sha256:
        raise InputError(
            f"the settings in {path / 'run.json'} have been edited; restore them, or start a new run"
        )
    settings = settings_from(info.settings)
    if digest_of_channels(settings) != info.channels_sha256:
        raise InputError(
            f"{settings.sim.channels} has changed since the run began; restore it, or start a new run"
        )
    with RunFolder.reopen(path) as folder:
        if folder.count >= settings.trials:
            folder.begin()
            _check_recent(deque(read_trials(path), FAILURES_IN_A_ROW), settings.trials)
            return path
        with open_bench(settings) as bench:
            now = new_run_info("run", settings, bench.nodes)
            if changed := differences(info.identities(), now.identities()):
                raise InputError(f"the radios have changed: {'; '.join(changed)}. Start a new run")
            if changed := differences(info.versions, now.versions):
                log.warning("the software has changed since the run began: %s", "; ".join(changed))
            folder.begin()
            try:
                _finish(bench, folder, watch)
            finally:
                folder.add_logs(bench.client.take_logs())
    return path


def track(settings: Settings, out: Path | None, steps: int | None, watch: Watcher) -> Path:
    """Follow the channel for this many steps, or until interrupted; and return the folder."""
    with new_run(settings, out, "track") as (bench, folder):
        try:
            _keep(bench, folder, Tracker(bench, folder.info.calibration).step, steps or sys.maxsize, watch)
        except KeyboardInterrupt:
            if steps:
                raise
    return folder.path


def _finish(bench: Bench, folder: RunFolder, watch: Watcher) -> None:
    step = partial(run_trial, bench, calibration=folder.info.calibration)
    _keep(bench, folder, step, bench.settings.trials, watch)


def _keep(
    bench: Bench, folder: RunFolder, step: Callable[[int], Outcome], total: int, watch: Watcher
) -> None:
    recent: deque[Trial] = deque(maxlen=FAILURES_IN_A_ROW)
    for number in range(folder.count, total):
        trial, arrays = bench.despite_losses(partial(step, number))
        folder.add(trial, arrays, bench.tapes())
        folder.add_logs(bench.client.take_logs())
        watch(trial)
        recent.append(trial)
        _check_recent(recent, total)


def _check_recent(recent: Sequence[Trial], total: int) -> None:
    """Give up after a row of trials that measured nothing."""
    if len(recent) >= min(FAILURES_IN_A_ROW, total) and not any(
        r.measured for t in recent for r in t.results
    ):
        raise TestbedError(
            f"nothing could be measured in {len(recent)} trial(s) in a row. The last: {recent[-1].results[0].reason}"
        )
