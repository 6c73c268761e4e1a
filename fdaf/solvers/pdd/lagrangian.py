"""The augmented Lagrangian of one outer round."""

from dataclasses import dataclass

from fdaf.arrays import Array
from fdaf.solvers.pdd.lifted import Lifted


@dataclass(frozen=True)
class Iterate:
    """The unknowns x, the constraints' residual h(x) and the Lagrangian's value."""

    x: Array
    residual: Array
    value: float
    subbands: int

    @property
    def violation(self) -> float:
        """ζ, the summed squares of the residual in the mean sub-band."""
        return float(self.residual.dot(self.residual)) / self.subbands


@dataclass(frozen=True)
class Lagrangian:
    """f(x) + λᵀh(x) + ‖h(x)‖²/2ρ."""

    lifted: Lifted
    multipliers: Array
    rho: float

    def at(self, x: Array) -> Iterate:
        h = self.lifted.residual(x)
        value = self.lifted.objective(x) + float(h.dot(self.multipliers + h / (2 * self.rho)))
        return Iterate(x, h, value, self.lifted.subbands)

    def updated(self, iterate: Iterate) -> Array:
        """Return λ + h/ρ: the next multipliers, and the weights of the constraints' gradients."""
        return self.multipliers + iterate.residual / self.rho


@dataclass(frozen=True)
class PenaltySchedule:
    """What suits one kind of inner step.

    rho: the first ρ, relative to the size of the error.
    tolerance: the relative gain that ends an inner loop.
    inner_steps, steps: the most in one outer round, and in all.
    violation: ζ_th, relative to the squared error.
    """

    rho: float
    tolerance: float
    inner_steps: int
    steps: int
    violation: float
