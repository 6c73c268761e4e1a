"""Damped second-order descent on the reduced form. Every iterate is feasible and better than the last."""

from dataclasses import dataclass

import numpy as np

from fdaf.result import StopReason
from fdaf.solvers.curvature import Curvature, Hessian, Secants
from fdaf.solvers.limits import PowerLimits
from fdaf.solvers.reduced import Reduced, ReducedPoint
from fdaf.solvers.step import Program, nonnegative_minimum

# A limit with less room than this counts as binding.
_NEAR = 1e-3
_STEPS = 2000
_ATTEMPTS = 40
# The relative gains that end a descent: of an undamped Newton step, of any other, and without the Hessian.
_NEWTON_TOLERANCE = 1e-3
_TOLERANCE = 1e-6
_SECANT_TOLERANCE = 1e-8
# On sub-bands a quick descent ends once this many steps together have gained less than this.
_WINDOW, _WINDOW_TOLERANCE = 6, 2e-4


@dataclass(frozen=True)
class Descent:
    point: ReducedPoint
    value: float
    iterations: int
    stop_reason: StopReason


def descend(
    reduced: Reduced, limits: PowerLimits, point: ReducedPoint, thorough: bool, steps: int = _STEPS
) -> Descent:
    """Find the local optimum below a feasible point: to about 1e-4 (1e-3 on sub-bands), or if `thorough` to 1e-6."""
    curvature: Curvature = Hessian(reduced) if reduced.small else Secants(reduced)
    tolerance = _TOLERANCE if curvature.exact else _SECANT_TOLERANCE
    value, damping = float(point.value), 0.3
    values = [value]
    for iteration in range(1, steps + 1):
        X, scale = point.X, reduced.scale(point)
        x = X.reshape(-1).view(float)
        price, pull = reduced.forces(point)
        gradient = (price @ X - pull).reshape(-1).view(float)
        normals = limits.normals(X)
        room = 0.5 - 0.5 * normals.dot(x)
        near = room < _NEAR
        if iteration == 1 or limits.only_balls:
            multipliers = nonnegative_minimum(normals.dot(normals.T), -normals.dot(gradient) * near, near)
        binding = normals * np.sqrt(multipliers * near)[:, None]
        curvature.move(
            point, price + limits.curvature(multipliers), gradient + multipliers.dot(normals), binding
        )
        for _ in range(_ATTEMPTS):
            if (solve := curvature.inverse(damping)) is None:
                damping *= 3
                continue
            program = Program(solve, normals)
            step, proposed = program.step(gradient, room, multipliers > 0)
            predicted = -float(gradient.dot(step))
            if not limits.only_balls:
                # Scaling back is a poor way to mend several limits at once, so allow for their bend.
                bend = limits.normals(step.view(complex).reshape(X.shape)).dot(step) / 2
                step, _ = program.step(gradient, room - bend, proposed > 0)
            trial = reduced.at(limits.restore((x + step).view(complex).reshape(X.shape)))
            gain = value - float(trial.value)
            if gain > 0:
                break
            if predicted < tolerance * scale:
                return Descent(point, value, iteration, StopReason.CONVERGED)
            damping = max(4 * damping, 0.1)
        else:
            return Descent(point, value, iteration, StopReason.STALLED)
        point, value, multipliers = trial, value - gain, proposed
        # An undamped Newton step gains just what it predicts, and leaves about the square of that behind.
        newtonian = curvature.exact and not thorough and abs(gain - predicted) < 0.1 * predicted
        if max(gain, predicted) < (_NEWTON_TOLERANCE if newtonian else tolerance) * scale:
            return Descent(point, value, iteration, StopReason.CONVERGED)
        values.append(value)
        slow = iteration >= _WINDOW and values[-1 - _WINDOW] - value < _WINDOW_TOLERANCE * scale
        if slow and reduced.stacked.bands and not thorough:
            return Descent(point, value, iteration, StopReason.CONVERGED)
        if gain > 0.7 * predicted:
            damping /= 3
        elif gain < 0.3 * predicted:
            damping *= 2
    return Descent(point, value, steps, StopReason.ITERATION_LIMIT)
