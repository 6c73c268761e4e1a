"""A radio under test as the relay, between a simulated source and destination, on known channels."""

import os
import time
from contextlib import ExitStack

import numpy as np

from sim_backend.air import Air
from sim_backend.emulators.bench import MODELS, Bench
from sim_backend.emulators.build import BuildError, build_module
from sim_backend.world import RX_FULL_SCALE_DBM, TX_FULL_SCALE_DBM, World
from testbed.errors import RadioError
from testbed.radios.drivers import open_radio, require_library
from testbed.radios.options import PlutoOptions, SoapyOptions
from tests.support import unavailable

NODES = ("source", "relay", "destination")
TUNING = {"frequency_hz": 2.44e9, "sample_rate_hz": 2.5e6, "tx_gain_db": -10.0, "rx_gain_db": 15.0}
"""With these gains a block arrives as strong as it was sent."""
assert TX_FULL_SCALE_DBM + TUNING["tx_gain_db"] + TUNING["rx_gain_db"] == RX_FULL_SCALE_DBM
PATIENT_S = 30


def need(*drivers):
    """Skip the test unless these drivers can run against their emulators."""
    assert os.environ["SOAPY_SDR_ROOT"] == "/nonexistent"
    try:
        for driver in drivers:
            require_library(driver)
            if driver == "soapy":
                build_module()
    except (RadioError, BuildError) as error:
        unavailable(str(error))


def clean_air(antennas, **changes):
    """Return an air without noise or distortion, in which antenna k hears antenna k alone."""
    levels = dict.fromkeys(("noise_dbm", "kappa_s_db", "kappa_r_db", "beta_r_db", "beta_d_db"), -120)
    links = World(dict.fromkeys(NODES, antennas)).links
    channels = [dict.fromkeys(links, np.eye(antennas))]
    return Air(World(dict.fromkeys(NODES, antennas), channels=channels, **levels, **changes))


class Rig(ExitStack):
    def __init__(self, model, antennas=None, **world):
        super().__init__()
        self.driver, channels = MODELS.get(model, ("sim", 2))
        need(self.driver)
        self.antennas = antennas or channels
        self.air = clean_air(self.antennas, **world)
        self.source, self.destination = self.air.radio("source"), self.air.radio("destination")
        self.source.configure(**TUNING)
        self.destination.configure(**TUNING)
        if model != "sim":
            bench = self.enter_context(Bench(self.air, {"relay": model}))
            self.device, self.server, self.uri = (
                bench.devices["relay"],
                bench.servers["relay"],
                bench.uris["relay"],
            )

    def open(self, antennas=None, **options):
        """Return the radio, just opened."""
        options = {"timeout_s": PATIENT_S, **options}
        if self.driver == "sim":
            radio = self.air.radio("relay")
        elif self.driver == "pluto":
            radio = open_radio("pluto", self.uri, antennas or self.antennas, pluto=PlutoOptions(**options))
        else:
            soapy = SoapyOptions(module=build_module(), **options)
            radio = open_radio("soapy", self.uri, antennas or self.antennas, soapy=soapy)
        self.callback(radio.close)
        return radio

    def ready(self, **options):
        """Return the radio, configured."""
        radio = self.open(**options)
        radio.configure(**TUNING)
        return radio

    def block(self, seed=0, length=1000):
        parts = np.random.default_rng(seed).uniform(-0.4, 0.4, (self.antennas, 2 * length))
        return parts.astype(np.float32).view(np.complex64)

    @property
    def silent(self):
        return not self.air.on_air("relay") and (self.driver == "sim" or self.device.status()["silent"])


def gains(block, capture):
    """Return each row's complex gain, after checking that the capture repeats the block with no gap."""
    length, count = block.shape[1], capture.shape[1]
    folded = np.pad(capture[0], (0, -count % length)).reshape(-1, length).sum(axis=0)
    shift = np.argmax(np.abs(np.fft.ifft(np.fft.fft(block[0]) * np.fft.fft(folded).conj())))
    expected = block[:, (shift + np.arange(count)) % length]
    found = np.sum(capture * expected.conj(), axis=1) / np.sum(np.abs(expected) ** 2, axis=1)
    residual = np.sum(np.abs(capture - found[:, None] * expected) ** 2)
    assert residual < 1e-4 * np.sum(np.abs(capture) ** 2), "the capture is not the block"
    return found


def assert_carries(block, capture, gain_db=0):
    np.testing.assert_allclose(20 * np.log10(np.abs(gains(block, capture))), gain_db, atol=0.02)


def eventually(condition):
    deadline = time.monotonic() + 4 * PATIENT_S
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)
