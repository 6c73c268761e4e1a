"""One stream of 100,000 frames, over which memory, threads and descriptors must stay flat. About 15 minutes.

    python benchmarks/stream_soak.py [--frames 100000] [KEY=VALUE ...]

The tracker of `testbed track`, the nodes and the simulator share this process. The frames are short and have one
antenna, since the simulator would take hours otherwise. The second tenth of them is set against the last tenth.
"""

import argparse
import statistics
import sys
import time
from collections import defaultdict

import psutil
from runs import Targets
from soak import ALLOWED_GROWTH, usage

from testbed.backend.lab import open_bench
from testbed.custom.designer import Designer
from testbed.runs.tracker import Tracker
from testbed.settings import load_settings

LAB = (
    "measurement.mode=stream",
    "measurement.frames=8",
    "design.methods=pdd",
    "sim.antennas=1",
    "waveform.frame_symbols=1024",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("changes", nargs="*")
    parser.add_argument("--frames", type=int, default=100_000)
    given, targets, tenths = parser.parse_args(), Targets(), defaultdict(list)
    settings, began, frames, steps = load_settings(None, [*LAB, *given.changes]), time.monotonic(), 0, 0
    with Designer(settings.design) as designer, open_bench(settings) as bench:
        tracker = Tracker(bench, None, designer)
        while frames < given.frames:
            (result,), steps = tracker.step(steps)[0].results, steps + 1
            if not result.measured:
                sys.exit(f"step {steps} ended the stream at frame {frames}: {result.reason}")
            frames = tracker.lab.transport.streams.progress["relay"].elapsed
            if (tenth := 10 * frames // given.frames) not in tenths:
                print(f"{frames} frames and {steps} designs in {time.monotonic() - began:.0f} s", flush=True)
            tenths[tenth].append(usage(psutil.Process()))
    early, late = (map(statistics.median_low, zip(*tenths[tenth], strict=True)) for tenth in (1, 9))
    for (what, allowed), first, last in zip(ALLOWED_GROWTH.items(), early, late, strict=True):
        targets.check(last - first <= allowed, f"{what}: {first:.4g} to {last:.4g}")
    sys.exit(targets.missed > 0)
