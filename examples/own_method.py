"""A ten-line method of one's own, measured beside `pdd` on simulated radios.

Run it as a script, or name its function in the settings:

    design:
      methods: [pdd, eigenbeams]
      custom:
        eigenbeams: {python: "examples/own_method.py:eigenbeams"}
"""

import numpy as np

import fdaf
import testbed


def eigenbeams(problem):
    """Send each stream along a strong singular direction of each hop, at the relay gain that the model likes best."""
    d = problem.streams  # With sub-bands every matrix is a stack, so count axes from the end.
    arrivals, _, from_source = np.linalg.svd(problem.H_sr)
    _, _, from_relay = np.linalg.svd(problem.H_rd)
    F = from_source[..., :d, :].conj().mT * np.sqrt(
        problem.power_s / (1 + problem.kappa_s + problem.phi_s) / d
    )
    G = from_relay[..., :d, :].conj().mT @ arrivals[..., :d].conj().mT
    G *= np.sqrt(problem.power_r) / np.linalg.norm(G @ problem.H_sr @ F, axis=(-2, -1), keepdims=True)
    # The distortion loop adds to the relay's power, so Design.of scales a candidate down where it must.
    candidates = [fdaf.Design.of(problem, F, share * G) for share in np.geomspace(0.1, 1, 10)]
    best = min(candidates, key=lambda design: design.evaluation.mse)
    return best.F, best.G


if __name__ == "__main__":
    with testbed.open_lab(settings={"backend": "sim"}) as lab:
        for trial in range(3):
            problem = lab.sound()
            mine = fdaf.Design.of(problem, *eigenbeams(problem), method="eigenbeams")
            for row in (lab.measure("pdd"), lab.measure(mine)):
                print(
                    f"trial {trial}, {row['method']:>10}: "
                    f"MSE {row['mse_measured']:.3f}, predicted {row['mse_predicted']:.3f}"
                )
    print(f"The report is {lab.folder / 'report.html'}")
