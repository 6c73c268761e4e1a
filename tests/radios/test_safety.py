"""The drivers by themselves, with no node around them, leave nothing on the air."""

import signal
import subprocess
import sys

import numpy as np
import pytest

from sim_backend.emulators.build import build_module
from testbed.errors import RadioError
from testbed.signals import uninterrupted
from tests.radios.rig import BY_CTYPES, BY_PYTHON, TUNING, eventually, gains

pytestmark = pytest.mark.usefixtures("binding")
MODELS = ["pluto-2r2t", "b210", "soapy-pluto"]
CARELESS_PROGRAM = f"""
import signal, sys, numpy
from testbed.radios.drivers import open_radio
from testbed.settings.drivers import SoapyOptions

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits these as ignored.
signal.signal(signal.SIGHUP, signal.SIG_DFL)
driver, uri, antennas, module = sys.argv[1:]
radio = open_radio(driver, uri, int(antennas), soapy=SoapyOptions(module=module, timeout_s=30))
radio.configure(**{TUNING})
radio.transmit(numpy.full((int(antennas), 100), 0.3))
print("on", flush=True)
if input() == "exception":
    raise ZeroDivisionError
"""


def run_and_end(rig, ending):
    module = rig.module or build_module() if rig.driver == "soapy" else "unused"
    command = [sys.executable, "-c", CARELESS_PROGRAM, rig.driver, rig.uri, str(rig.antennas), module]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as program:
        assert program.stdout.readline() == "on\n", program.stderr.read()
        assert "samples" in rig.device.status()["emitting"]
        if ending.startswith("SIG"):
            program.send_signal(signal.Signals[ending])
        else:
            print(ending, file=program.stdin, flush=True)
        return program.wait()


@pytest.mark.parametrize(
    ("model", "ending", "status"),
    [
        ("pluto-2r2t", "return", 0),
        ("pluto-2r2t", "exception", 1),
        ("pluto-2r2t", "SIGINT", -2),
        ("pluto-2r2t", "SIGHUP", 129),
        ("b210", "exception", 1),
        ("b210", "SIGTERM", 143),
        pytest.param("uhd", "exception", 1, marks=BY_PYTHON),
        pytest.param("uhd", "SIGTERM", 143, marks=BY_CTYPES),
        ("plutosdr", "SIGTERM", 143),
    ],
)
@pytest.mark.long_cases(
    "python-b210-exception-1",
    "python-uhd-exception-1",
    "ctypes-b210-SIGTERM-143",
)
def test_a_program_that_never_closes_its_radio_leaves_it_muted(make_rig, model, ending, status):
    rig = make_rig(model)
    assert run_and_end(rig, ending) == status
    assert rig.silent
    assert max(rig.device.tx_gains_db()) <= -89


def test_a_killed_program_leaves_a_plutos_carrier_on_until_the_next_one_opens_it(make_rig):
    rig = make_rig("pluto")
    run_and_end(rig, "SIGKILL")
    eventually(lambda: rig.device.status()["emitting"] == ["carrier"])
    rig.open()
    assert rig.silent


@pytest.mark.parametrize("model", MODELS)
def test_any_failed_call_mutes(make_rig, model):
    rig = make_rig(model)
    radio = rig.ready()
    for call in (lambda: radio.transmit(rig.block() * np.nan), lambda: radio.capture(0)):
        radio.transmit(rig.block())
        with pytest.raises(RadioError):
            call()
        assert rig.silent


@pytest.mark.parametrize("model", MODELS)
def test_nothing_is_sent_before_configuring_or_after_closing(make_rig, model):
    rig = make_rig(model)
    radio = rig.open()
    with pytest.raises(RadioError, match="not been configured"):
        radio.transmit(rig.block())
    radio.close()
    with pytest.raises(RadioError, match="closed"):
        radio.transmit(rig.block())
    assert rig.silent


@pytest.mark.parametrize("model", MODELS)
def test_samples_beyond_full_scale_are_clipped_and_counted_and_never_wrap(make_rig, model):
    rig = make_rig(model)
    radio, block = rig.ready(), rig.block()
    block[0, :3] = [1.5, -40j, 1 + 1j]
    radio.transmit(block)
    block[0, :2] = [1, -1j]
    assert np.abs(gains(block, rig.destination.capture(1000))) == pytest.approx(1, abs=0.01)
    assert radio.describe()["clipped_tx_samples"] == 2


def test_a_signal_waits_for_the_end_of_a_critical_step():
    steps = []
    before = signal.signal(signal.SIGTERM, lambda *_: steps.append("signal"))
    try:
        with uninterrupted():
            signal.raise_signal(signal.SIGTERM)
            steps.append("muted")
    finally:
        signal.signal(signal.SIGTERM, before)
    assert steps == ["muted", "signal"]
