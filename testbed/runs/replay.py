"""Works a run out again from its saved captures, and predicts what other methods would have done."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import fdaf
from testbed.backend.replayed import replayed_bench
from testbed.controller.bench import Bench
from testbed.controller.trial import designer, run_trial
from testbed.errors import InputError
from testbed.files.arrays import read_arrays
from testbed.records import table
from testbed.records.folder import read_trials, trial_path
from testbed.records.info import RunInfo, read_info
from testbed.records.trial import Trial
from testbed.settings import settings_from

TOLERANCE = 1e-3  # another machine rounds single-precision samples otherwise
COMPARED = ("mse_predicted", "mse_measured", "rate_measured", "kappa_", "beta_", "noise_", "evm_", "flag")


def has_captures(folder: Path) -> bool:
    """Tell whether a folder can be replayed."""
    return read_info(folder).kind != "track" and (folder / "captures").is_dir()


def replay(folder: Path, watch: Callable[[int], None]) -> Iterator[table.Row]:
    """Yield a row for each trial and method: the figures as recomputed, and which differ from the record."""
    info = read_info(folder)
    with replayed_bench(folder, info) as bench:
        for recorded in read_trials(folder):
            yield from _replay_trial(bench, folder, info, recorded)
            watch(recorded.number)


def _replay_trial(bench: Bench, folder: Path, info: RunInfo, recorded: Trial) -> Iterator[table.Row]:
    redesigned: dict[str, float] = {}

    def as_recorded(problem: fdaf.Problem, method: str) -> fdaf.Design:
        """Design anew, but hand on the recorded matrices: the captures were made with those."""
        design = designer(bench.settings)(problem, method)
        F, G, C = map(read_arrays(trial_path(folder, recorded.number, method)).__getitem__, "FGC")
        evaluate = partial(fdaf.evaluate, problem, half_duplex=design.half_duplex)
        # F and G are unique only up to a rotation, so the two designs are compared by what they achieve.
        redesigned[method] = evaluate(design.F, design.G).mse / evaluate(F, G).mse
        return replace(design, F=F, G=G, C=C, evaluation=evaluate(F, G, C))

    again, _ = run_trial(bench, recorded.number, info.calibration, as_recorded)
    users = len(bench.destinations)
    for old, new in zip(table.rows(recorded, users), table.rows(again, users), strict=True):
        ratio = redesigned.get(new["method"])
        differing = [key for key in new if _is_compared(key) and not _same(old[key], new[key])]
        differing += ["design"] * (ratio is not None and not _same(ratio, 1.0))
        yield new | {
            "mse_recorded": old["mse_measured"],
            "redesign_ratio": ratio,
            "differs": " ".join(differing),
        }


def _is_compared(key: str) -> bool:
    # The ends of an interval come from random draws, which a change in the last digit can reorder.
    return key.startswith(COMPARED) and not key.startswith("mse_predicted_")


def _same(first: object, second: object) -> bool:
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=TOLERANCE)
    return first == second


def predict_methods(folder: Path, methods: Sequence[str]) -> list[table.Row]:
    """Return what these methods promise on each trial's estimated problem. Nothing here was measured."""
    settings = settings_from(read_info(folder).settings, {"design.methods": list(dict.fromkeys(methods))})
    rows = []
    for trial in read_trials(folder):
        path = trial_path(folder, trial.number, trial.results[0].method)
        if not path.exists():  # the trial failed before its design, or a tracking step kept the last one
            continue
        try:
            problem = fdaf.Problem.from_arrays(read_arrays(path))
            designs = [designer(settings)(problem, method) for method in settings.design.methods]
        except fdaf.ProblemError as error:
            raise InputError(f"--method, on {path}: {error}") from None
        rows += [
            {
                "trial": trial.number,
                "method": design.method,
                "mse_predicted": design.evaluation.mse,
                "rate_predicted": design.evaluation.rate,
                "loop_gain": design.evaluation.loop_gain,
            }
            for design in designs
        ]
    return rows
