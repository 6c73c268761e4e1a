"""The model B210 under the real UHD, with none of the testbed's driver in between."""

import math
import time
from contextlib import ExitStack

import numpy as np
import pytest

from sim_backend.emulators.b210.transmitter import CHAIN_BYTES, SHARED_BYTES
from sim_backend.emulators.bench import EmulatedBench
from sim_backend.randomness import gaussian
from sim_backend.world import Impairments
from testbed.radios.soapy.library import END_BURST, HAS_TIME, RX, TIMEOUT, TX
from testbed.radios.soapy.opening import open_device
from testbed.settings.drivers import soapy_arguments
from tests.radios.rig import BY_CTYPES, BY_PYTHON, clean_air, eventually, need, real_module, use_stand_in

pytestmark = pytest.mark.usefixtures("binding")
RATE_HZ, CLOCK_HZ = 1e6, 16e6
OVERFLOW, LATE_COMMAND, LATE_BURST, UNDERFLOW = -4, -2, -6, -7
PATIENT_US = 30_000_000
AHEAD_NS = 1_000_000_000


class Usrp:
    """One channel each way, at the gains with which a sample arrives as strong as it was sent."""

    def __init__(self, stack, bench, name):
        self.model = bench.devices[name]
        self.device = device = open_device(soapy_arguments(bench.uris[name]), real_module("uhd"))
        stack.callback(device.close)
        device.setMasterClockRate(CLOCK_HZ)
        for direction, gain in ((TX, 79.75), (RX, 15.0)):
            device.setSampleRate(direction, 0, RATE_HZ)
            device.setFrequency(direction, 0, 2.44e9, {})
            device.setGain(direction, 0, gain)
        self.tx, self.rx = (device.setupStream(direction, "CF32", [0], {}) for direction in (TX, RX))
        stack.callback(lambda: [device.closeStream(stream) for stream in (self.tx, self.rx)])

    def soon_ns(self):
        return self.device.getHardwareTime("") // 1000 * 1000 + AHEAD_NS

    def send(self, samples, flags=0, time_ns=0, timeout_us=PATIENT_US):
        return self.device.writeStream(self.tx, [samples], len(samples), flags, time_ns, timeout_us).ret

    def event(self):
        return self.device.readStreamStatus(self.tx, PATIENT_US)

    def read(self, count):
        samples = np.zeros(count, np.complex64)
        return self.device.readStream(self.rx, [samples], count, 0, PATIENT_US), samples


@pytest.fixture
def make_usrps():
    need("soapy")
    real_module("uhd")
    with ExitStack() as stack:

        def make(*names, free_clock=False, **world):
            bench = EmulatedBench(clean_air(1, **world), dict.fromkeys(names, "uhd"), free_clock=free_clock)
            use_stand_in(stack, stack.enter_context(bench))
            return [Usrp(stack, bench, name) for name in names]

        yield make


def noise(count):
    """Return samples that never repeat, in the middle half of the band."""
    spectrum = gaussian(np.random.default_rng(0), count) * (np.abs(np.fft.fftfreq(count)) < 0.25)
    return (0.2 * np.fft.ifft(spectrum, norm="ortho")).astype(np.complex64)


def error_db(got, sent):
    """Return what is left of `got` once one complex gain of `sent` has been taken out."""
    left = got - sent * np.vdot(sent, got) / np.vdot(sent, sent)
    return 10 * math.log10(np.vdot(left, left).real / np.vdot(got, got).real)


@pytest.mark.parametrize("ticks", [pytest.param(0, marks=BY_PYTHON), pytest.param(4, marks=BY_CTYPES)])
def test_a_burst_is_heard_at_its_time_and_the_decimator_starts_on_any_tick(make_usrps, ticks):
    (usrp,), sent = make_usrps("relay"), noise(30_000)
    start_ns = usrp.soon_ns()
    usrp.device.activateStream(
        usrp.rx, HAS_TIME | END_BURST, start_ns + round(ticks / CLOCK_HZ * 1e9), len(sent)
    )
    assert usrp.send(sent, HAS_TIME | END_BURST, start_ns) == len(sent)
    result, heard = usrp.read(len(sent))
    assert result.ret == len(sent)
    earlier = np.fft.ifft(np.fft.fft(sent) * np.exp(2j * np.pi * np.fft.fftfreq(len(sent)) * ticks / 16))
    assert error_db(heard[200:-200], earlier[200:-200]) < -48  # the converter's 12 bits
    acknowledgement = usrp.event()
    assert (acknowledgement.ret, acknowledgement.flags & END_BURST) == (0, END_BURST)
    assert acknowledgement.timeNs == pytest.approx(start_ns + len(sent) / RATE_HZ * 1e9, abs=100)


@BY_PYTHON
def test_a_stream_that_never_repeats_crosses_to_another_clock_without_a_break(make_usrps):
    oscillators = {"source": 1, "relay": -1}
    source, relay = make_usrps(
        "source", "relay", impairments=Impairments(carrier_ppm=2, clock_ppm=2), oscillators=oscillators
    )
    time_s = np.arange(200_000) / RATE_HZ

    def chirp(at_s):
        return (0.3 * np.exp(2j * np.pi * (-2e5 * at_s + 1e6 * at_s**2))).astype(np.complex64)

    start_ns = source.soon_ns()
    start_s = source.model.time.seconds(round(start_ns * CLOCK_HZ / 1e9))
    first = relay.model.time.ticks(start_s + 0.01)
    relay.device.activateStream(relay.rx, HAS_TIME, round(first / CLOCK_HZ * 1e9), 0)
    assert source.send(chirp(time_s), HAS_TIME | END_BURST, start_ns) == len(time_s)
    result, heard = relay.read(180_000)
    relay.device.deactivateStream(relay.rx, 0, 0)
    since_s = relay.model.time.seconds(first) - start_s + time_s[: len(heard)] / (1 - 2e-6)
    expected = chirp(since_s * (1 + 2e-6)) * np.exp(2j * np.pi * 4e-6 * 2.44e9 * time_s[: len(heard)])
    assert (result.ret, error_db(heard, expected) < -50) == (len(heard), True)


@BY_CTYPES
def test_the_host_can_hand_over_only_what_its_transfers_and_the_fifos_hold(make_usrps):
    (usrp,) = make_usrps("relay")
    taken = usrp.send(noise(400_000), HAS_TIME, usrp.soon_ns() + 100 * AHEAD_NS, timeout_us=1_500_000)
    packet, transfers = 2040, 64  # of uhd.conf
    assert taken == packet * (transfers + SHARED_BYTES // (4 * packet) + CHAIN_BYTES // (4 * packet))


@BY_CTYPES
def test_what_comes_late_is_reported_and_never_sent(make_usrps):
    (usrp,) = make_usrps("relay")
    usrp.send(noise(1000), HAS_TIME | END_BURST, 1000)
    assert usrp.event().ret == LATE_BURST
    assert usrp.device.readStreamStatus(usrp.tx, 100_000).ret == TIMEOUT  # no acknowledgement
    assert not usrp.model.counts["blocks"]
    usrp.device.activateStream(usrp.rx, HAS_TIME | END_BURST, 1000, 100)
    assert usrp.read(100)[0].ret == LATE_COMMAND


@BY_PYTHON
def test_a_free_clock_leaves_a_slow_host_behind(make_usrps):
    (usrp,) = make_usrps("relay", free_clock=True)
    usrp.send(noise(5000))
    assert usrp.event().ret == UNDERFLOW
    usrp.device.activateStream(usrp.rx, 0, 0, 0)
    eventually(lambda: usrp.model.counts["rx_overflow"])
    assert OVERFLOW in [usrp.read(200_000)[0].ret for _ in range(3)]


@BY_PYTHON
def test_otherwise_the_clock_waits_for_the_host(make_usrps, monkeypatch):
    monkeypatch.setattr("sim_backend.emulators.medium.PATIENCE_S", 100)
    (usrp,) = make_usrps("relay")
    usrp.send(noise(5000))
    time.sleep(0.2)
    usrp.send(noise(5000), END_BURST)
    assert usrp.event().ret == 0
    assert (usrp.model.counts["blocks"], usrp.model.counts["tx_underflow"]) == (1, 0)


@BY_CTYPES
def test_a_timed_command_waits_for_its_time(make_usrps):
    (usrp,) = make_usrps("relay")
    due_ns = usrp.soon_ns()
    usrp.device.setHardwareTime(due_ns, "CMD")
    assert usrp.device.getHardwareTime("") >= due_ns  # the read is such a command
    usrp.device.setHardwareTime(0, "CMD")
