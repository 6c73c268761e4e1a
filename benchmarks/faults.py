"""Seeded faults in experiments of real processes. The exit status is 1 if a check fails. About an hour.

    python benchmarks/faults.py [--faults 1000] [--seed 0] [--jobs 3] [--keep DIR] [NAME ...]

`air` strikes one run on the served air with kills, suspensions, restarts and spoilt messages, at every phase of a
trial. It must leave the same results.csv and arrays, byte for byte, as an undisturbed run.
The others run on emulated radios, and add the radios' faults, damaged files, output that nobody reads, a disk that
never answers, wrong replies, and two faults at once. No trial may be lost or changed, or mix two designs.

Silence is read from the radios' side. Every one that can be reached must be silent within 3 s.
"""

import argparse
import statistics
import sys
import tempfile
import time
import traceback
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

from sim_backend.emulators.isolation import isolate

if __name__ == "__main__":
    isolate()  # to loopback alone. NumPy's threads would prevent this, so it comes first.

from tests.faults import night, ordeal
from tests.faults.night import STALL_S, Lineup, Night

SILENT_S = 3.0
LINEUPS = {
    Lineup("pluto", "blocks", "track", apart=False): 0.16,
    Lineup("pluto", "blocks", "run", apart=True): 0.14,
    Lineup("pluto", "stream", "track", apart=True): 0.1,
    Lineup("pluto", "stream", "run", apart=False): 0.05,
    Lineup("soapy", "blocks", "track", apart=True): 0.1,
    Lineup("soapy", "stream", "track", apart=False): 0.05,
}
"""With each one's share of the faults. The served air gets the rest."""


def case_of(kind, target):
    return f"{kind} " + {"all": "messages", "controller": "(the controller)"}.get(target, "(a node)")


def on_the_air(folder, count, seed):
    for outcome in ordeal.Ordeal(folder, ordeal.draw_faults(count, seed), seed).run():
        yield f"{case_of(outcome.fault.kind, outcome.fault.target)}, served air", 1, outcome.silent_s


def on_radios(lineup, folder, count, seed):
    with Night(folder, lineup, seed) as one:
        one.begin()
        for faults in night.draw_faults(lineup, count, seed):
            print(f"{lineup}: {faults}", file=sys.stderr)
            yield case_of(*faults[0]) if len(faults) == 1 else "two at once", len(faults), one.suffer(faults)
        print("{}: {} trials, {} flagged".format(lineup, *one.end()))


def carry_out(lineup, folder, count, seed):
    """Return the outcomes, and whether all went well."""
    folder.mkdir()
    outcomes = []
    try:
        for outcome in on_radios(lineup, folder, count, seed) if lineup else on_the_air(folder, count, seed):
            outcomes.append(outcome)
            print(f"{lineup or 'air'}: {outcome[0]}, silent after {outcome[2] or 0:.2f} s", file=sys.stderr)
    except Exception:
        print(f"MISS {lineup or 'air'}, after {len(outcomes)}: {traceback.format_exc()}", flush=True)
        return outcomes, False
    return outcomes, True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="only the lineups with this in their name")
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=3)
    parser.add_argument("--keep", type=Path, help="a new folder for the logs and the runs")
    options = parser.parse_args()
    counts = {lineup: round(share * options.faults) for lineup, share in LINEUPS.items()}
    counts = {None: options.faults - sum(counts.values())} | counts
    began, cases, total, missed = time.monotonic(), defaultdict(list), 0, False
    with (
        tempfile.TemporaryDirectory() as scratch,
        ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool,
    ):
        (home := options.keep or Path(scratch)).mkdir(exist_ok=not options.keep)
        jobs = [
            pool.submit(carry_out, lineup, home / str(lineup or "air"), count, options.seed)
            for lineup, count in counts.items()
            if any(name in str(lineup or "air") for name in options.names or [""])
        ]
        for job in jobs:
            outcomes, passed = job.result()
            missed |= not passed
            for case, count, silent_s in outcomes:
                cases[case].append(silent_s)
                total += count

    print(f"{total} faults in {time.monotonic() - began:.0f} s\n")
    print(f"{'Fault':44}{'Count':>6}{'On air':>8}{'Silent: median':>16}{'worst':>8}")
    for name, all_times in sorted(cases.items()):
        line = f"{name:44}{len(all_times):6}"
        if times := [seconds for seconds in all_times if seconds is not None]:
            line += f"{len(times):8}{statistics.median(times):14.2f} s{max(times):6.2f} s"
            missed |= max(times) > SILENT_S
        print(line)
    print(f"\nnetwork.stall_s is {STALL_S:g} s here.")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
