import threading
import time
from types import SimpleNamespace

import pytest

from testbed.errors import RadioError
from testbed.net import messages
from testbed.net.client import NodeLost, NodeRefused, raised
from testbed.nodes import lease
from testbed.nodes.front_end import FrontEnd
from testbed.nodes.repeater import Repeater
from tests.net.rig import PATIENCE_S, PREPARE, TUNE, probe, until


@pytest.fixture
def clock(monkeypatch):
    """The nodes' clock, which moves only when the test says so. Leases last 60 s."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(lease, "time", clock)
    return clock


class Hold:
    """Stops calls of a method until the test lets them go."""

    def __init__(self, monkeypatch, owner, name):
        self.entered, self.go = threading.Event(), threading.Event()
        original = getattr(owner, name)

        def held(*arguments):
            self.entered.set()
            self.go.wait(2 * PATIENCE_S)
            return original(*arguments)

        monkeypatch.setattr(owner, name, held)


@pytest.fixture
def keyed(make_rig, clock):
    rig = make_rig().start("source")
    peer = rig.peer()
    peer.key_up()
    assert rig.air.on_air("source")
    return rig, peer


def test_a_lapse_mutes_and_heartbeats_put_it_off(keyed, clock):
    rig, peer = keyed
    watcher = rig.peer(token="two")
    for _ in range(3):
        clock.now += 50
        peer.beat()
        assert rig.air.on_air("source")
    clock.now += 50
    watcher.renew()
    assert watcher.ask(messages.Describe()) is None
    clock.now += 11
    until(lambda: not rig.air.on_air("source"))
    peer.renew()
    assert peer.ask(probe()) == "no_lease"
    assert peer.ask(messages.Acquire(60)) is None
    assert peer.ask(probe()) == "refused"  # it has started afresh


def test_a_controller_cannot_ask_for_a_longer_lease_than_the_nodes_own(make_rig, clock):
    rig = make_rig({"network.lease_s": 1}).start("source")
    rig.peer().key_up()
    clock.now += 1.1
    until(lambda: not rig.air.on_air("source"))


@pytest.mark.parametrize("ending", ["lapse", "release"])
def test_slow_work_neither_delays_the_mute_nor_transmits_afterwards(keyed, clock, monkeypatch, ending):
    rig, peer = keyed
    work = Hold(monkeypatch, FrontEnd, "transmit")
    peer.send(probe())
    assert work.entered.wait(PATIENCE_S)
    if ending == "lapse":
        clock.now += 61
    else:
        peer.send(messages.Release())
    until(lambda: not rig.air.on_air("source"))
    work.go.set()
    assert peer.reply().refusal.kind == "no_lease"
    assert not rig.air.on_air("source")


def test_a_stalled_radio_call_is_not_entered_twice_and_is_muted_when_it_returns(keyed, clock, monkeypatch):
    rig, peer = keyed
    call = Hold(monkeypatch, rig.radios["source"], "capture")
    peer.send(messages.MeasureLevel())
    assert call.entered.wait(PATIENCE_S)
    clock.now += 61
    time.sleep(0.2)
    assert rig.air.on_air("source")
    call.go.set()
    assert peer.reply().refusal.kind == "no_lease"
    assert not rig.air.on_air("source")


def test_heartbeats_are_heard_during_slow_work(keyed, clock, monkeypatch):
    rig, peer = keyed
    work = Hold(monkeypatch, Repeater, "level")
    peer.send(messages.MeasureLevel())
    assert work.entered.wait(PATIENCE_S)
    for _ in range(3):
        clock.now += 50
        peer.beat()
    work.go.set()
    assert peer.reply().refusal is None
    assert rig.air.on_air("source")


def test_a_mute_that_fails_is_reported_and_tried_again(keyed, monkeypatch, caplog):
    rig, peer = keyed

    def fail():
        raise RadioError("the cable is out")

    with monkeypatch.context() as patch:
        patch.setattr(rig.radios["source"], "mute", fail)
        assert peer.ask(messages.Release()) == "radio"
        assert rig.air.on_air("source")
    until(lambda: not rig.air.on_air("source"))
    assert caplog.text.count("MAY STILL BE ON") == 1


def test_a_second_controller_is_refused_until_the_first_lets_go(keyed):
    rig, first = keyed
    second = rig.peer(token="two")
    for request in (messages.Acquire(1), messages.Mute(), messages.Release(), TUNE):
        assert second.ask(request) == "busy"
    assert rig.air.on_air("source")
    assert first.ask(messages.Release()) is None
    assert not rig.air.on_air("source")
    second.key_up()
    assert first.ask(messages.Mute()) == "busy"


def test_a_second_controller_does_not_take_the_node_that_a_run_is_waiting_for(keyed):
    rig, _ = keyed
    rig.start("relay")
    with pytest.raises(NodeRefused, match="source: another controller"):
        rig.client().acquire()
    assert rig.peer("relay").ask(messages.Acquire(1)) is None


def test_the_client_keeps_its_lease_while_it_is_idle(make_rig):
    rig = make_rig({"network.lease_s": 2}).start("source")
    client = rig.client()
    client.acquire()
    time.sleep(2.3)
    for request in (PREPARE, TUNE, probe()):
        raised(client.ask({"source": request}))
    assert rig.air.on_air("source")
    client.release()
    until(lambda: not rig.air.on_air("source"))
    assert isinstance(client.ask({"source": probe()})["source"], NodeLost)
