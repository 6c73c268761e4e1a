"""The design methods' accuracy, on more and larger problems than the tests have time for.

    python benchmarks/design_accuracy.py [--only means|variants|local|paper] [--draws N]

means: the paper's default setting against an independent implementation's mean MSEs, and pdd against the
baselines. variants: rate, saturation and several users against multi-start SLSQP over the full (F, G).
local: how often each solver stops above the best of them, on small problems with uneven arrays and hardware.
paper: pdd-paper on the reference case kappa-40, from the folder in FDAF_REFERENCE_DATA.
The exit status is 1 if a target is missed.
"""

import argparse
import os
import sys
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from design_reference import full_model, saturating, slsqp
from threadpoolctl import threadpool_limits
from uneven import uneven

import fdaf
from fdaf.paper import draw_problem
from fdaf.words import counted

KAPPAS_DB = (-60, -50, -40, -30, -20, -10)
# Each is a mean over 100 other draws.
MEANS = {
    "pdd": (0.178, 0.190, 0.238, 0.393, 0.859, 1.544),
    "unaware": (0.178, 0.193, 0.329, 1.135, 2.596, 3.586),
    "unaware+rxopt": (0.178, 0.192, 0.321, 0.944, 1.735, 1.977),
    "half-duplex": (0.758, 0.758, 0.759, 0.763, 0.808, 1.148),
}
BASELINES = [name for name in fdaf.METHODS if name.startswith(("unaware", "dr-"))]
SLSQP_STARTS = 8


def verdict(text, met):
    print(f"  {text}: {'met' if met else 'MISSED'}", flush=True)
    return met


def means(draws=100):
    print(f"Mean MSE over {draws} draws (reference; their difference in standard errors)")
    print(f"  {'κ, dB':6}" + "".join(f"{name:>24}" for name in MEANS))
    furthest, worst = 0, 0
    for column, kappa_db in enumerate(KAPPAS_DB):
        problems = [draw_problem(np.random.default_rng(seed), kappa_db=kappa_db) for seed in range(draws)]
        mse = {
            name: np.array([fdaf.design(p, name).evaluation.mse for p in problems])
            for name in {*MEANS, *BASELINES}
        }
        worst = max(worst, *(np.max(mse["pdd"] / mse[name]) for name in BASELINES))
        line = f"  {kappa_db:<6}"
        for name, reference in MEANS.items():
            errors = (mse[name].mean() - reference[column]) / (
                mse[name].std(ddof=1) * np.sqrt(1 / draws + 1 / 100)
            )
            furthest = max(furthest, abs(errors))
            line += f"{mse[name].mean():10.3f} ({reference[column]:.3f}; {errors:+.1f})"
        print(line, flush=True)
    agreed = verdict(f"largest difference {furthest:.1f} standard errors, target 3", furthest <= 3)
    return (
        verdict(f"pdd over the best full-duplex baseline at most {worst:.5f}, target 1.001", worst <= 1.001)
        and agreed
    )


def variants(draws=4):
    print(f"Worst loss against the best of {SLSQP_STARTS} SLSQP runs, over {draws} draws (target: 0.5 %)")
    worst, load, shortfall = -np.inf, 0, -np.inf
    for objective, saturation, users in product(("mse", "rate"), (False, True), (1, 2)):
        losses = {"direct": [], "pdd": []}
        for seed in range(draws):
            rng = np.random.default_rng(seed)
            p = draw_problem(rng, antennas=2 + seed % 2, kappa_db=(-40, -30, -20)[seed % 3])
            p = replace(p, user_antennas=(len(p.H_rd) - 1, 1) if users == 2 else None)
            p = saturating(p, fdaf.design(p, objective=objective).evaluation) if saturation else p
            theirs = slsqp(p, objective, rng, SLSQP_STARTS)
            for method, loss in losses.items():
                design = fdaf.design(p, method, objective=objective)
                truth = full_model(p, design.F, design.G)
                loss.append(truth.mse / theirs - 1 if objective == "mse" else 1 - truth.rate / theirs)
                load = max(load, truth.loads.max(), truth.loop_gain)
                shortfall = max(shortfall, fdaf.design(p, method).evaluation.rate - design.evaluation.rate)
        worst = max(worst, *losses["direct"], *losses["pdd"])
        name = f"{objective}, {counted(users, 'user')}{', saturation' if saturation else ''}"
        print(
            f"  {name:30}" + "".join(f"{key:>8} {100 * max(loss):+.4f} %" for key, loss in losses.items()),
            flush=True,
        )
    return all(
        [
            verdict(f"worst loss {100 * worst:.4f} %", worst <= 0.005),
            verdict(f"fullest limit at {load:.9f} of itself", load <= 1 + 1e-9),
            verdict("the rate design's rate is never below the MSE design's", shortfall <= 0),
        ]
    )


def local(draws=300):
    print(f"MSE over the best of the three solvers, on {draws} uneven problems")
    solvers = {"direct": ("direct", False), "pdd": ("pdd", False), "pdd --cold": ("pdd", True)}
    mse = np.array(
        [
            [fdaf.design(uneven(seed), method, cold=cold).evaluation.mse for method, cold in solvers.values()]
            for seed in range(draws)
        ]
    )
    losses = dict(zip(solvers, (mse / mse.min(axis=1, keepdims=True) - 1).T, strict=True))
    for name, loss in losses.items():
        counts = ", ".join(f"over {limit:.1%} on {np.sum(loss > limit)}" for limit in (0.001, 0.01))
        print(f"  {name:12}{counts}, at most {loss.max():.2%}")
    share = np.mean(losses["pdd"] <= 0.01)
    return verdict(f"pdd is within 1 % on {share:.1%}, target 95 %", share >= 0.95)


def paper():
    path = Path(
        os.environ.get("FDAF_REFERENCE_DATA", Path(__file__).parents[2] / "shared"), "cases/kappa-40.npz"
    )
    if not path.exists():
        return verdict("kappa-40.npz not found; set FDAF_REFERENCE_DATA to the folder above cases/", False)
    arrays = np.load(path)
    p = fdaf.Problem.from_arrays(arrays)
    design = fdaf.design(p, "pdd-paper", trace=True)
    trace, truth = design.trace, full_model(p, design.F, design.G)
    rise = np.diff(trace.lagrangian)[np.diff(trace.outer_round) == 0].max()
    first, ratio = trace.mse[0] / arrays["best_mse"], truth.mse / arrays["best_mse"]
    print(
        f"pdd-paper on kappa-40: {design.stop_reason} after {design.iterations} steps, {design.seconds:.0f} s"
    )
    return all(
        [
            verdict(f"MSE from {first:.3f} to {ratio:.3f} of the best known, target 1.1", ratio <= 1.1),
            verdict("the Lagrangian never rises within an inner loop", rise <= 0),
            verdict("feasible", max(truth.loads.max(), truth.loop_gain) <= 1 + 1e-9),
        ]
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (means, variants, local, paper)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", choices=parts)
    parser.add_argument(
        "--draws", type=int, help="for means, variants and local; 100, 4 and 300 if not given"
    )
    arguments = parser.parse_args()
    with threadpool_limits(1):
        outcomes = [
            part(arguments.draws) if arguments.draws and part is not paper else part()
            for name, part in parts.items()
            if arguments.only in (None, name)
        ]
    sys.exit(0 if all(outcomes) else 1)
