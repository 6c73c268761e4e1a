"""One stream of 100,000 frames through real processes, whose memory, threads and descriptors must stay flat.

    python benchmarks/stream_soak.py [--frames 100000] [--frame-symbols 2048]

The tracker of `testbed track` runs in this process, 2×2 on the simulator. The second tenth of the frames is set
against the last tenth. It takes about 10 minutes.
"""

import argparse
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import psutil
from runs import Targets
from soak import ALLOWED_GROWTH, Processes, usage

from testbed.backend.lab import open_bench
from testbed.custom.designer import Designer
from testbed.runs.stream_tracker import StreamTracker
from testbed.settings import settings_from
from tests.net.rig import TINY

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--frames", type=int, default=100_000)
    parser.add_argument("--frame-symbols", type=int, default=2048)
    given, targets, tenths = parser.parse_args(), Targets(), defaultdict(list)
    changes = {"measurement.mode": "stream", "measurement.frames": 16, "design.methods": ["pdd"]}
    changes |= {"waveform.frame_symbols": given.frame_symbols}
    began, frames, steps = time.monotonic(), 0, 0
    with tempfile.TemporaryDirectory() as scratch, Processes(Path(scratch), changes) as lab:
        nodes = {f"nodes.{role}.address": address for role, address in lab.start_lab().items()}
        settings = settings_from({}, TINY | lab.changes | nodes)
        processes = {name: psutil.Process(one.pid) for name, one in lab.running.items()}
        processes["controller"] = psutil.Process()
        with Designer(settings.design) as designer, open_bench(settings) as bench:
            tracker = StreamTracker(bench, None, designer)
            while frames < given.frames:
                (result,), steps = tracker.step(steps)[0].results, steps + 1
                if not result.measured:
                    sys.exit(f"step {steps} ended the stream at frame {frames}: {result.reason}")
                frames = tracker._cycles.streams.progress["relay"].elapsed
                for name, process in processes.items():
                    tenths[name, 10 * frames // given.frames].append(usage(process))
    print(f"{frames} frames and {steps} designs in {time.monotonic() - began:.0f} s")
    for name in processes:
        early, late = (map(statistics.median_low, zip(*tenths[name, tenth], strict=True)) for tenth in (1, 9))
        found = list(zip(ALLOWED_GROWTH.items(), early, late, strict=True))
        targets.check(
            all(last - first <= allowed for (_, allowed), first, last in found),
            f"{name}: " + ", ".join(f"{what} {first:.4g} to {last:.4g}" for (what, _), first, last in found),
        )
    sys.exit(targets.missed > 0)
