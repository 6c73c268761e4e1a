"""The watchdog beside a Pluto's node, and the node's own way back to its radio."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from unittest.mock import Mock

import numpy as np
import pytest

from testbed.errors import RadioError, RadioLost, StreamError
from testbed.nodes import reopening
from testbed.nodes.interlock import Interlock
from testbed.nodes.reopening import Reopening
from testbed.nodes.server import NodeServer
from testbed.nodes.watched import Watchdog
from tests.net.rig import until
from tests.radios.rig import TUNING, assert_carries


@pytest.fixture
def pluto(make_lab):
    """An emulated Pluto boots with its tone on."""
    lab = make_lab("sim.antennas=1")
    assert lab.devices["source"].emissions()
    return lab.devices["source"], lab.bench.uris["source"]


def test_it_mutes_when_its_node_falls_silent_and_tells_the_node(pluto):
    device, uri = pluto
    with closing(Watchdog("source", uri, 0.2)) as watchdog:
        assert not watchdog.feed(may_be_on=True)
        until(lambda: not device.emissions())
        assert device.tx_gains_db() == [-89.75]
        until(lambda: watchdog.feed(may_be_on=True))


@pytest.mark.parametrize("may_be_on", [True, False])
def test_it_mutes_when_its_node_ends_unless_that_has_done_so(pluto, may_be_on):
    device, uri = pluto
    with closing(Watchdog("source", uri, 60)) as watchdog:
        watchdog.feed(may_be_on=may_be_on)
    watchdog._process.wait(30)
    assert bool(device.emissions()) != may_be_on


def test_a_watchdog_that_dies_is_replaced(pluto, monkeypatch):
    monkeypatch.setattr("testbed.nodes.watched.RESTART_S", 0.1)
    device, uri = pluto
    with closing(Watchdog("source", uri, 60)) as watchdog:
        first = watchdog._process
        first.kill()
        until(lambda: watchdog.feed(may_be_on=True) or watchdog._process is not first)
        watchdog.feed(may_be_on=True, stuck=True)
        until(lambda: not device.emissions())


def radios(*later):
    """Return a radio's keeper, and the first radio. later: what each further opening returns or raises."""
    first = Mock()
    return Reopening("relay", Mock(side_effect=[first, *later])), first


def test_it_mutes_when_a_stalled_call_keeps_the_node_from_doing_so(pluto):
    (device, uri), (keeper, radio), stalled = pluto, radios(), threading.Event()
    radio.capture.side_effect = lambda _: (stalled.set(), until(lambda: not device.emissions()))
    with closing(Watchdog("relay", uri, 60)) as watchdog, closing(Interlock("relay", keeper)) as interlock:
        NodeServer(Mock(), interlock, Mock(), 60, watchdog)
        interlock.armed = True
        interlock.transmit(np.zeros((1, 8)))
        with ThreadPoolExecutor(1) as pool:
            call = pool.submit(interlock.capture, 8)
            assert stalled.wait(30)
            interlock.trip()
            call.result()
        assert not device.emissions()


def test_a_radio_that_has_worked_is_opened_again_until_it_is_back():
    second = Mock()
    keeper, first = radios(RadioError("no route"), second)
    with closing(keeper):
        keeper.transmit(np.zeros((1, 8)))
        first.capture.side_effect = RadioError("it has restarted")
        with pytest.raises(RadioLost, match=r"restarted\. IT MAY STILL BE TRANSMITTING"):
            keeper.capture(8)
        until(lambda: not keeper.trouble())
        assert ["restarted" in keeper.take_loss() for _ in range(2)] == [True, False]
        assert (keeper.capture(8), keeper.may_be_on, first.close.called) == (second.capture(), False, True)


@pytest.mark.parametrize("model", ["pluto", "b210"])
def test_a_radio_that_was_unplugged_is_opened_again_and_silent(binding, make_rig, monkeypatch, model):
    """A Pluto comes back with its tone on."""
    monkeypatch.setattr("sim_backend.emulators.frontend.UNPLUGGED_S", 0.3)
    rig = make_rig(model)
    with closing(Reopening("relay", rig.open)) as keeper:
        keeper.configure(**TUNING)
        keeper.transmit(rig.block())
        rig.device.inject("unplug")
        with pytest.raises(RadioLost):
            [keeper.capture(1000) for _ in range(100)]
        until(lambda: not keeper.trouble())
        assert (rig.device.counts["unplug"], rig.device.unplugged, rig.silent) == (1, False, True)
        keeper.configure(**TUNING)
        keeper.transmit(rig.block())
        assert_carries(rig.block(), keeper.capture(2000))


def test_what_a_radio_refuses_from_the_start_is_final():
    keeper, first = radios()
    first.configure.side_effect = RadioError("outside its range")
    with pytest.raises(RadioError, match="outside") as refusal:
        keeper.configure(sample_rate_hz=1.0)
    assert (refusal.type, keeper.trouble()) == (RadioError, "")


def test_a_wedged_stream_gets_one_new_connection():
    second = Mock(**{"capture.side_effect": StreamError("timeout")})
    keeper, first = radios(second)

    def failures(count):
        for _ in range(count):
            with pytest.raises(RadioError) as failure:
                keeper.capture(8)
            yield failure.type

    keeper.capture(8)
    first.capture.side_effect = StreamError("timeout")
    assert list(failures(4)) == [StreamError] * 3 + [RadioLost]
    until(lambda: not keeper.trouble())
    assert list(failures(9)) == [StreamError] * 9


def test_a_call_that_outlasts_the_timeout_shows_while_it_hangs(monkeypatch):
    keeper, first = radios()
    later = time.monotonic() + 60

    def hang(_):
        assert not keeper.trouble()
        monkeypatch.setattr(reopening, "time", Mock(monotonic=lambda: later))
        return keeper.trouble()

    first.capture.side_effect = hang
    assert (keeper.capture(8), keeper.trouble()) == ("its radio does not answer", "")
