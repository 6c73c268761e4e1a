"""The relay's whole step on one core, against that of version 0.1.0. About 4 minutes.

2×2, profile pluto, a canceller of 16 taps, frames of 4,096 symbols. The step has 16 sub-bands, and runs from
the samples that the radio hands over to those that it is given: checks, canceller, burst screen, resampling, timing,
phase, the canceller's correction, G, the guards and the next frame. What the simulator takes is left out.
The simulator would empty the caches between two steps, as no radio does, so the relay gets ten frames at a time.
The released step comes from this repository's history, and runs in turn with the others.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from statistics import median
from unittest.mock import patch

import numpy as np
from runs import Targets
from scipy import fft
from threadpoolctl import threadpool_limits

from fdaf.dsp import compiled, plain
from testbed.backend.lab import open_bench
from testbed.controller.lab import Lab
from testbed.custom.designer import Designer
from testbed.net.messages import AwaitLock
from testbed.nodes.streaming.relay import RelayStreamer
from testbed.nodes.streaming.streamer import Streamer
from testbed.settings import settings_from

RELEASED = "153c95a"
LAB = {
    "sim.profile": "pluto",
    "sim.impairments.tx_full_scale_dbm": 25,  # the power at which the released step is timed
    "canceller.taps": 16,
    "design.methods": "direct",
    "measurement.diagnose": False,
}
SAMPLES = 8192
ROOT = Path(__file__).parent.parent
TAPS, ROUNDS, FRAMES, BATCH = 16, 9, 100, 10
AD9361_HZ = 30.72e6


def streaming(functions, batch=BATCH):
    """batch: the frames that the relay is handed at once."""
    steps, needed = [], RelayStreamer.wanted

    def wanted(node):
        return needed(node) + (batch - 1) * node.grid.period * (bool(steps) and node.transmits)

    def work(node, chunk):
        first, began = node.tracking_loop.number, time.thread_time()
        writes = Streamer._work(node, chunk)
        if steps:
            steps.append((time.thread_time() - began, node.tracking_loop.number - first))
        return writes

    changes = {
        "waveform.subbands": 16,
        "measurement.mode": "stream",
        "measurement.relay_delay_s": 0.02 + 0.006 * batch,
    }
    with (
        patch.multiple(RelayStreamer, _work=work, wanted=wanted),
        patch("testbed.nodes.streaming.streamer.fastest_kernels", lambda: functions),
        open_bench(settings_from({}, LAB | changes)) as bench,
    ):
        bench.begin_trial(0)
        lab = Lab(bench, Designer(bench.settings.design))
        lab.calibrate(["direct"])
        lab.sound()
        lab.apply(lab.design("direct"))
        lab.collect()
        streams = lab.transport.streams
        steps.append((0.0, 0))
        bench.surroundings.expect(FRAMES * streams.frame_s)
        seconds, frames = map(sum, zip(*steps, strict=True))
        streams.ask(dict.fromkeys(bench.layout.receivers, AwaitLock()))
        assert streams.take_lost() == 0
    return SAMPLES * frames / seconds


def overlap_save():
    """A 2×2 filter of 16 taps, and nothing else."""
    rng, size, seconds = np.random.default_rng(0), 128, []
    response = fft.fft(rng.standard_normal((2, 2, 1, TAPS)).astype(np.complex64), size)
    samples = rng.standard_normal((2, 2 * (SAMPLES + size)), np.float32).view(np.complex64)

    def once():
        spectra = fft.fft(
            np.lib.stride_tricks.sliding_window_view(samples, size, axis=1)[:, :: size - TAPS + 1]
        )
        mixed = response[:, 0] * spectra[0] + response[:, 1] * spectra[1]
        return fft.ifft(mixed, overwrite_x=True)[..., TAPS - 1 :].reshape(2, -1)

    for _ in range(500):
        began = time.thread_time()
        once()
        seconds.append(time.thread_time() - began)
    return SAMPLES / median(seconds)


def released(source):
    """The same step, as that commit's own benchmark times it with its extra `fast`."""
    environment = os.environ | {"PYTHONPATH": f"{source}:{source}/benchmarks", "OPENBLAS_NUM_THREADS": "1"}
    code = "import relay_step; print(relay_step.streaming(relay_step.compiled))"
    return float(subprocess.check_output([sys.executable, "-c", code], cwd=source, env=environment))


if __name__ == "__main__":
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as old, threadpool_limits(1):
        archive = subprocess.check_output(["git", "archive", RELEASED], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(old, filter="data")
        steps = {
            "the released step": lambda: released(old),
            "streaming": lambda: streaming(compiled),
            "streaming without Numba": lambda: streaming(plain),
            "streaming, with the simulator between any two frames": lambda: streaming(compiled, 1),
            "the bare overlap-save filter": overlap_save,
        }
        rounds = [{name: step() for name, step in steps.items()} for _ in range(ROUNDS)]
    for name in steps:
        rates = sorted(one[name] / 1e6 for one in rounds)
        print(f"{name}: {median(rates):.2f} MS/s on each antenna ({rates[0]:.2f} to {rates[-1]:.2f})")
    old_ratio, bare_ratio = (
        median(one["streaming"] / one[name] for one in rounds)
        for name in ("the released step", "the bare overlap-save filter")
    )
    share = median(one["streaming"] for one in rounds) / AD9361_HZ
    print(
        f"streaming has {bare_ratio:.2f} of the bare filter's rate, and {share:.2f} of the AD9361's 30.72 MS/s"
    )
    targets = Targets()
    targets.check(old_ratio >= 0.9, f"streaming is {old_ratio:.2f} times as fast as the released step")
    sys.exit(bool(targets.missed))
