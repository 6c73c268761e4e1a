"""A long run of real processes, whose memory, threads and file descriptors must stay flat.

    python benchmarks/soak.py [--trials 2000] [--one-process]

Every process is sampled twice a second. The second tenth of the run, when the caches have filled, is set
against the last tenth. The exit status is 1 if anything has grown. It takes 20 to 40 minutes.
"""

import argparse
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import psutil

sys.path.insert(0, str(Path(__file__).parent.parent))

from testbed import load_run
from tests.faults.processes import Processes

ALLOWED_GROWTH = {"memory [MiB]": 2.0, "threads": 0, "descriptors": 0}


def usage(process: psutil.Process) -> tuple[float, int, int]:
    """Pages of files are left out: the system may drop them at any time, which would hide a leak."""
    memory = process.memory_info()
    return (memory.rss - getattr(memory, "shared", 0)) / 2**20, process.num_threads(), process.num_fds()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--trials", type=int, default=2000)
    parser.add_argument(
        "--one-process", action="store_true", help="the air and the nodes as threads of the run"
    )
    options = parser.parse_args()
    tenths: dict[tuple[str, int], list] = defaultdict(list)
    began, done = time.monotonic(), 0
    with tempfile.TemporaryDirectory() as scratch, Processes(Path(scratch), {}) as lab:
        controller = lab.start_run(options.trials, {} if options.one_process else lab.start_lab())
        while controller.poll() is None:
            samples = {name: usage(psutil.Process(process.pid)) for name, process in lab.running.items()}
            while Path(scratch, "run", "trials", f"{done:04d}.json").exists():
                done += 1
            for name, sample in samples.items():
                tenths[name, 10 * done // options.trials].append(sample)
            time.sleep(0.5)
        if controller.returncode:
            sys.exit(lab.log("controller")[-2000:])
        measured = sum(row["mse_measured"] is not None for row in load_run(Path(scratch, "run")).results)
        names = list(lab.running)

    print(f"{measured} of {options.trials} trials measured in {time.monotonic() - began:.0f} s\n")
    print(f"{'':12}" + "".join(f"{heading:>20}" for heading in ALLOWED_GROWTH))
    grown = False
    for name in names:
        early, late = (map(statistics.median_low, zip(*tenths[name, tenth], strict=True)) for tenth in (1, 9))
        line = f"{name:12}"
        for first, last, allowed in zip(early, late, ALLOWED_GROWTH.values(), strict=True):
            line += f"{f'{first:.4g} to {last:.4g}':>20}"
            grown |= last - first > allowed
        print(line)
    print("\nMemory in each tenth [MiB]:")
    for name in names:
        medians = (statistics.median_low(sample[0] for sample in tenths[name, tenth]) for tenth in range(10))
        print(f"{name:12}" + "".join(f"{memory:8.1f}" for memory in medians))
    return int(grown)


if __name__ == "__main__":
    sys.exit(main())
