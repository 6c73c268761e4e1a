"""`testbed analyze` on random links, against a fit that knows each one's truth. 10 to 20 minutes on one core.

    python benchmarks/analyze_links.py [--links N] [--first SEED] [KIND ...]

The analysis must come within 1 dB of that fit, or warn; and its delay must be right.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from runs import Targets
from threadpoolctl import threadpool_limits

sys.path.append(str(Path(__file__).parent.parent))

from fdaf.dsp.faults import CaptureFault
from tests.analyze.random_links import KINDS, judged, misplaced, random_link


def check(targets, kind, seeds):
    losses, excused, silent, warned, wrong = [], 0, 0, 0, 0
    for seed in seeds:
        try:
            found, loss, warnings = judged(link := random_link(seed, kind))
            if misplaced(link, found):
                wrong += 1
                print(
                    f"     {kind} {seed}: delay {found.delay:.1f} for {link.delay:.1f}. {' '.join(warnings)}"
                )
        except CaptureFault as fault:
            loss, warnings = np.inf, [str(fault)]
        losses.append(loss)
        warned += bool(warnings)
        if loss > 1:
            excused, silent = excused + bool(warnings), silent + (not warnings)
            print(f"     {kind} {seed}: {loss:.2f} dB. {' '.join(warnings)}", flush=True)
    targets.check(
        not (silent or wrong),
        f"{kind}: median loss {np.median(losses):.2f} dB, worst {max(losses):.2f} dB; {warned} of {len(seeds)} warned; "
        f"over 1 dB: {excused} with a warning, {silent} without; {wrong} with a wrong delay",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND")
    parser.add_argument("--links", type=int, default=100, help="of each kind")
    parser.add_argument("--first", type=int, default=0)
    given, targets = parser.parse_args(), Targets()
    with threadpool_limits(1):
        for kind in given.kinds or KINDS:
            check(targets, kind, range(given.first, given.first + given.links))
    sys.exit(bool(targets.missed))
