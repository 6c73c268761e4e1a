"""The inner step of `pdd`: one damped Newton step in both blocks at once."""

import numpy as np
from scipy.linalg import block_diag

from fdaf.arrays import Array, identity
from fdaf.solvers.pdd.lagrangian import Iterate, Lagrangian, PenaltySchedule
from fdaf.solvers.pdd.lifted import Lifted
from fdaf.solvers.step import Coupled, Damped, Program, add_gram

_CORRECTIONS = 5
_DIVERGED = 1e6
_ATTEMPTS = 60
_NEAR = 1e-3
_STIFFNESS = 10.0


class JointSteps:
    """Derivatives are halved, as in the reduced form: value(x + δ) ≈ value + 2 gᵀδ + δᵀHδ."""

    schedule = PenaltySchedule(rho=1e-4, tolerance=1e-6, inner_steps=30, steps=600, violation=1e-10)

    def __init__(self, lifted: Lifted) -> None:
        self._lifted = lifted
        self._matrices = np.empty((lifted.subbands, lifted.system.size, lifted.system.size))
        self._damping = lifted.scale(lifted.start) / lifted.subbands
        self.multipliers, self._prices = self._stationary_multipliers()
        self._estimate = self.multipliers

    def __call__(self, lagrangian: Lagrangian, iterate: Iterate) -> Iterate:
        """Return an iterate with a lower Lagrangian, or this one if there is none nearby."""
        lifted, x, rho = self._lifted, iterate.x, lagrangian.rho
        constraints, weights = lifted.constraints, lagrangian.updated(iterate)
        gradient = self._objective_gradient(x) + constraints.gradient(x, weights) / 2
        normals = lifted.normals(x)
        room = (1 - normals.dot(x)) / 2
        hessian = self._hessian(x, rho, normals * np.sqrt(10 * self._prices * (room < _NEAR))[:, None])
        negligible = 1e-3 * self.schedule.tolerance * lifted.scale(x)
        for _ in range(_ATTEMPTS):
            if (solve := hessian.inverse(self._damping)) is None:
                self._damping *= 2
                continue
            program = Program(solve, normals)
            first, prices = program.step(gradient, room, self._prices > 0)
            predicted = -float(gradient.dot(first))
            # The constraints bend away from their linearisation, and a small ρ makes that expensive.
            step, best = first, iterate
            for _ in range(_CORRECTIONS):
                bend = constraints.gradient(x, constraints.bend(step)) / (2 * rho)
                step, _ = program.step(gradient + bend, room - lifted.normals(step).dot(step) / 2, prices > 0)
                # Each correction squares a step that is too long, which would overflow.
                if np.linalg.norm(step) > _DIVERGED * np.linalg.norm(first):
                    break
                best = min(best, lagrangian.at(lifted.restore(x + step)), key=lambda trial: trial.value)
                if iterate.value - best.value > 0.9 * predicted:
                    break
            gain = iterate.value - best.value
            if gain > 0:
                self._prices, self._estimate = prices, weights + self._along(x, first) / rho
                self._damping *= 0.5 if gain > 0.6 * predicted else 2 if gain < 0.25 * predicted else 1
                return best
            if predicted < negligible:
                break
            self._damping *= 4
        return iterate

    def _hessian(self, x: Array, rho: float, binding: Array) -> Damped | Coupled:
        """The curvature is weighted by the last step's own multipliers, because λ + h/ρ is far noisier."""
        lifted, sent = self._lifted, self._lifted.equations.sent
        W, C = lifted.constraints.gram(x, self._matrices)
        self._matrices /= 2 * rho
        lifted.constraints.add_curvature(self._matrices, self._estimate / 2)
        forms = lifted.forms(self._prices)
        if lifted.subbands == 1:
            forms += binding[:, sent].T.dot(binding[:, sent])
        else:  # a limit holds for all sub-bands together
            W, C = np.hstack([W, binding.T]), block_diag(C / (2 * rho), identity(len(binding)))
        for own, hessian, form in zip(x.reshape(lifted.subbands, -1), self._matrices, forms, strict=True):
            for span, weight in lifted.weights(own):
                hessian[span, span] += weight.T.dot(weight)
            hessian[np.ix_(sent, sent)] += form
            # Along the rotations the Lagrangian is flat, and next to them it curves down. Left free, they would
            # call for so much damping that the steps stay short.
            for span, rows in lifted.equations.rotations(own):
                add_gram(hessian[span, span], rows * _STIFFNESS)
        return self._system(W, C)

    def _system(self, W: Array, C: Array) -> Damped | Coupled:
        blocks = [Damped(matrix) for matrix in self._matrices]
        return Coupled(blocks, W, C) if len(blocks) > 1 else blocks[0]

    def _objective_gradient(self, x: Array) -> Array:
        x = x.reshape(self._lifted.subbands, -1)
        gradient = np.zeros(x.shape)
        for k, own in enumerate(x):
            for span, weight in self._lifted.weights(own):
                gradient[k, span] = weight.dot(own[span]).dot(weight)
        return gradient.ravel()

    def _along(self, x: Array, step: Array) -> Array:
        """Return the Jacobian of h times the step. A central difference is exact, since h is quadratic."""
        length = np.linalg.norm(step) + 1e-200
        ahead, behind = (self._lifted.residual(x + sign / length * step) for sign in (1, -1))
        return (ahead - behind) * (length / 2)

    def _stationary_multipliers(self) -> tuple[Array, Array]:
        """Return the multipliers of h and of the limits that come closest to making the start stationary."""
        lifted, x = self._lifted, self._lifted.start
        W, C = lifted.constraints.gram(x, self._matrices)
        normals, ridge = lifted.normals(x), 1e-12 * self._matrices.diagonal(0, 1, 2).max()
        damped = self._system(W, C)
        while (solve := damped.inverse(ridge)) is None:
            ridge *= 100
        near = normals.dot(x) > 1 - _NEAR
        step, prices = Program(solve, normals * near[:, None]).step(self._objective_gradient(x), ~near, near)
        return 2 * self._along(x, step), prices
