"""The order in which a solver takes the two objectives."""

from collections.abc import Callable
from dataclasses import replace

from fdaf.result import Solution


def for_objective(objective: str, solve: Callable[[str, Solution | None], Solution]) -> Solution:
    """Return the answer of `solve(goal, rival)`.

    The MSE design competes with that for the rate, so that a local optimum of the rate never falls below it.
    """
    for_mse = solve("mse", None)
    if objective == "mse":
        return for_mse
    for_rate = solve("rate", for_mse)
    if for_mse.cost("rate") < for_rate.cost("rate"):
        return replace(for_rate, F=for_mse.F, G=for_mse.G, evaluation=for_mse.evaluation)
    return for_rate
