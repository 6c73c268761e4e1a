"""Prints the rate of the relay's step in blocks. It uses only what the first release has too, and so times either.

Each half of a step is done twice and timed the second time, so that the simulator has not just emptied the caches.
"""

import time
from collections import defaultdict
from statistics import median
from unittest.mock import patch

from sim_backend.radio import SimulatedRadio
from testbed.backend.lab import open_bench
from testbed.controller.trial import run_trial
from testbed.nodes.relay import Relay
from testbed.settings import settings_from

LAB = {
    "sim.profile": "pluto",
    "canceller.taps": 16,
    "design.methods": "direct",
    "measurement.diagnose": False,
}
SAMPLES, STEPS = 8192, 30


def samples_per_second():
    seconds, capture, transmit, again = defaultdict(list), SimulatedRadio.capture, SimulatedRadio.transmit, {}

    def at_relay(call):
        def wrapper(radio, argument):
            if radio.describe()["serial"] != "sim-relay":
                return call(radio, argument)
            if not again.get("now"):
                again[call] = call(radio, argument)
            return again[call]

        return wrapper

    def twice(half):
        def wrapper(*arguments):
            half(*arguments)
            again["now"], began = True, time.thread_time()
            result = half(*arguments)
            again["now"] = False
            seconds[half].append(time.thread_time() - began)
            return result

        return wrapper

    with (
        patch.multiple(SimulatedRadio, capture=at_relay(capture), transmit=at_relay(transmit)),
        patch.multiple(Relay, send_block=twice(Relay.send_block), receive_block=twice(Relay.receive_block)),
        open_bench(settings_from({}, LAB | {"measurement.frames": STEPS})) as bench,
    ):
        assert run_trial(bench, 0)[0].results[0].measured
    return SAMPLES / sum(median(half[-STEPS:]) for half in seconds.values())


if __name__ == "__main__":
    print(samples_per_second())
