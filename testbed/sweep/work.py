"""The work at the points: trials through the nodes, or predictions by the model alone."""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import fdaf
from fdaf.prediction import budget
from testbed.backend.draws import Draw, draws
from testbed.backend.lab import open_bench
from testbed.controller.bench import Bench
from testbed.controller.calibrate import load_calibration
from testbed.controller.trial import run_trial
from testbed.errors import TestbedError
from testbed.net.client import NodeLost
from testbed.net.messages import Description
from testbed.records.calibration import Calibration
from testbed.records.captures import Event
from testbed.records.table import Row
from testbed.records.trial import Arrays, Result, Trial
from testbed.settings import Settings
from testbed.sweep.plan import Plan, Point

BATCH = 16  # predictions in one job, so that Dask's milliseconds for each job do not count
Job = Callable[[], list]


@dataclass(frozen=True)
class Predicted:
    """One trial by the model alone: a row for each method."""

    point: int
    trial: int
    rows: list[Row]


@dataclass(frozen=True)
class Measured:
    """One trial through the nodes, with all that a run folder keeps of it."""

    point: Point
    nodes: dict[str, Description]
    calibration: Calibration | None
    trial: Trial
    arrays: dict[str, Arrays]
    tapes: dict[str, list[Event]]
    logs: dict[str, str] = field(default_factory=dict)


def on_the_lab(plan: Plan, done: Sequence[int]) -> Generator[list]:
    """Yield the trials that are left, one after the other. done: how many each point has already."""
    for point in plan.points():
        if trials := range(done[point.number], plan.trials):
            calibration = load_calibration(point.settings)
            with open_bench(point.settings) as bench:
                for number in trials:
                    yield [_measure(bench, point, calibration, number)]


def jobs(plan: Plan, done: Sequence[int]) -> Iterator[Job]:
    """Yield the simulated trials that are left, as jobs that can run anywhere and in any order."""
    for point in plan.points():
        settings = point.settings
        left = draws(settings, range(done[point.number], plan.trials))
        if plan.model_only:
            methods = settings.design.methods
            size = 1 if "pdd-paper" in methods else max(1, BATCH // len(methods))
            while batch := list(islice(left, size)):
                yield partial(_predict, point, batch)
        else:
            calibration = load_calibration(settings)
            yield from (partial(_simulate, point, calibration, draw) for draw in left)


def _measure(bench: Bench, point: Point, calibration: Calibration | None, number: int) -> Measured:
    trial, arrays = bench.despite_losses(partial(run_trial, bench, number, calibration))
    return Measured(point, bench.nodes, calibration, trial, arrays, bench.tapes(), bench.client.take_logs())


def _simulate(point: Point, calibration: Calibration | None, draw: Draw) -> list[Measured]:
    settings = point.settings
    nodes = {name: settings.node(name) for name in settings.node_names}
    with open_bench(settings.model_copy(update={"nodes": nodes}), draw.air()) as bench:
        try:
            return [_measure(bench, point, calibration, draw.trial)]
        except NodeLost:
            raise
        except TestbedError as error:
            # Such as an overloaded receiver. Nothing is at risk here, and a second try would end the same way.
            results = tuple(Result(method, "failed", str(error)) for method in settings.design.methods)
            return [Measured(point, bench.nodes, calibration, Trial(draw.trial, results=results), {}, {})]


def _predict(point: Point, batch: list[Draw]) -> list[Predicted]:
    settings, predictions = point.settings, []
    for draw in batch:
        problem = draw.problem(settings)
        rows = [
            {"trial": draw.trial, **_prediction(problem, method, settings)}
            for method in settings.design.methods
        ]
        predictions.append(Predicted(point.number, draw.trial, rows))
    return predictions


def _prediction(problem: fdaf.Problem, method: str, settings: Settings) -> Row:
    cold = settings.design.cold and method.startswith("pdd")
    design = fdaf.design(problem, method, objective=settings.design.objective, cold=cold)
    evaluation = design.evaluation
    return {
        "method": method,
        "streams": problem.streams,
        "mse_predicted": float(evaluation.mse),
        "rate_predicted": float(evaluation.rate),
        **{f"mse_user{user}_predicted": float(mse) for user, mse in enumerate(evaluation.mse_per_user, 1)},
        **{key: float(getattr(evaluation, key)) for key in ("power_s", "power_r", "loop_gain")},
        "stop_reason": design.stop_reason.value,
        **budget_cells(budget(problem, design)),
    }


def budget_cells(parts: dict[str, float]) -> Row:
    """Return an error budget as columns."""
    return {f"budget_{part}": value for part, value in parts.items()}
