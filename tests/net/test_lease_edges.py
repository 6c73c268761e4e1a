"""The interlock, the lease and the heartbeat, each alone and on a clock that the test moves."""

import queue
import threading
from contextlib import ExitStack, closing
from types import SimpleNamespace
from unittest.mock import Mock, create_autospec

import pytest

from testbed.errors import RadioError
from testbed.net import heartbeat, messages, wire
from testbed.nodes import lease
from testbed.nodes.interlock import Interlock
from testbed.progress import bounded_work
from testbed.radios.base import Radio
from testbed.settings.lab import NetworkSettings
from tests.net.rig import PATIENCE_S

CALLS = {"configure": (), "transmit": ([[0j]],), "capture": (1,)}


@pytest.fixture
def radio():
    return Mock(spec=Radio)


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=1000.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(lease, "time", clock)
    return clock


def assert_locked_out(interlock, radio):
    radio.reset_mock()
    for name, arguments in CALLS.items():
        with pytest.raises(RadioError, match="until a controller takes the lease"):
            getattr(interlock, name)(*arguments)
    assert not radio.method_calls


def test_a_radio_can_be_used_only_while_a_lease_runs(radio, clock):
    interlock = Interlock("relay", radio)
    held = lease.Lease("relay", interlock, 60)
    assert (held.runs(), held.renew(), interlock.stuck) == (False, False, False)
    assert_locked_out(interlock, radio)

    held.take("one", 2)
    for name, arguments in CALLS.items():
        getattr(interlock, name)(*arguments)
    held.end()
    assert [call[0] for call in radio.method_calls] == [*CALLS, "mute"]
    assert (held.runs(), held.renew()) == (False, False)
    assert_locked_out(interlock, radio)


@pytest.mark.parametrize(("asked_s", "granted_s"), [(2, 2), (60, 5)])
@pytest.mark.parametrize("renewals", [0, 2])
def test_a_lease_lasts_its_length_from_the_last_word_and_a_late_heartbeat_does_not_revive_it(
    radio, clock, asked_s, granted_s, renewals
):
    interlock = Interlock("relay", radio)
    held = lease.Lease("relay", interlock, 5)
    held.take("one", asked_s)
    for _ in range(renewals):
        clock.now += granted_s - 0.01
        assert held.renew()
    clock.now += granted_s - 0.01
    assert held.runs()
    assert not radio.mute.called
    clock.now += 0.02
    assert not held.renew()
    assert radio.mute.call_count == 1
    assert_locked_out(interlock, radio)


def test_a_radio_that_cannot_be_muted_is_locked_out_and_stuck_until_a_mute_works(radio, caplog):
    interlock = Interlock("relay", radio)
    interlock.armed = True
    for outage in (1, 2):
        radio.mute.side_effect = OSError("the cable is out")
        interlock.trip()
        with pytest.raises(OSError, match="the cable is out"):
            interlock.mute()
        assert (interlock.stuck, caplog.text.count("MAY STILL BE ON")) == (True, outage)
        assert_locked_out(interlock, radio)
        radio.mute.side_effect = None
        interlock.trip()
        assert not interlock.stuck


class Metronome:
    """Stands in for the event on which the heartbeat sleeps, and lets it beat only when told."""

    def __init__(self):
        self._orders, self._pauses = queue.SimpleQueue(), queue.SimpleQueue()

    def wait(self, seconds):
        self._pauses.put(seconds)
        return self._orders.get(timeout=PATIENCE_S)

    def set(self):
        self._orders.put(True)

    def asleep(self):
        """Wait for the heartbeat to pause, and return for how long it means to."""
        return self._pauses.get(timeout=PATIENCE_S)

    def beat(self, count=1):
        for _ in range(count):
            self._orders.put(False)
            self.asleep()


ANSWER = [wire.encode(id=0)]


@pytest.fixture
def make_heart(monkeypatch):
    """The heartbeat of a source that answers and of a relay that does not."""
    metronome = Metronome()
    links = {name: create_autospec(heartbeat.Connection, instance=True) for name in ("source", "relay")}
    for name, link in links.items():
        link.take_replies.return_value = ANSWER * (name == "source")
    monkeypatch.setattr(heartbeat, "Connection", lambda name, *_: links[name])
    monkeypatch.setattr(
        heartbeat,
        "threading",
        SimpleNamespace(Event=lambda: metronome, Thread=threading.Thread, get_ident=threading.get_ident),
    )

    with ExitStack() as stack:

        def make(lease_s):
            heart = heartbeat.Heartbeat(dict.fromkeys(links, ""), NetworkSettings(lease_s=lease_s), "one")
            return stack.enter_context(closing(heart)), metronome, links

        yield make


@pytest.mark.parametrize("lease_s", [0.2, 0.3, 1.5, 6])
def test_a_node_is_lost_after_the_silence_of_one_lease_and_no_sooner(make_heart, lease_s):
    heart, metronome, links = make_heart(lease_s)
    pause_s = metronome.asleep()
    assert 0.01 < pause_s <= min(0.1, lease_s / 4)
    beats = round(lease_s / pause_s)
    heart.listen(1)
    for _ in range(2):
        metronome.beat(beats - 1)
        assert heart.lost() is None
        for _ in range(2):
            metronome.beat()
            assert heart.lost().node == "relay"
        links["relay"].take_replies.return_value = ANSWER
        metronome.beat()
        links["relay"].take_replies.return_value = []


def ops_of(link):
    return [wire.decode(call.args[0]).header.op for call in link.send.call_args_list]


def test_a_controller_that_is_stuck_on_the_air_ends_its_leases(make_heart):
    heart, metronome, links = make_heart(1.5)
    links["relay"].take_replies.return_value = ANSWER
    beats = round(NetworkSettings().stall_s / metronome.asleep())
    heart.beating = True
    heart.listen(7)
    metronome.beat(2 * beats)  # as a script may, between two measurements
    heart.note_progress()
    heart.on_air = True
    with bounded_work():
        metronome.beat(2 * beats)
    metronome.beat(beats - 1)
    assert (heart.lost(), set(ops_of(links["source"]))) == (None, {"renew"})
    metronome.beat(3)
    heart.note_progress()
    metronome.beat()
    assert "no progress" in heart.lost().reason
    assert ops_of(links["source"])[-2:] == ["lapse"] * 2


def test_a_radio_that_is_lost_ends_the_other_leases_unless_that_is_old_news(make_heart):
    heart, metronome, links = make_heart(1.5)
    metronome.asleep()
    heart.beating = heart.on_air = True
    heart.listen(7)
    for acquired, op in ((6, "renew"), (7, "lapse")):
        refusal = wire.Refusal(wire.RADIO_LOST, "unplugged")
        links["relay"].take_replies.return_value = [
            wire.encode(messages.Lease(acquired), id=0, refusal=refusal)
        ]
        metronome.beat()
        assert ops_of(links["source"])[-1] == op
    assert heart.lost().reason == "relay: unplugged"


def test_nothing_is_renewed_and_nobody_is_missed_outside_a_lease(make_heart):
    heart, metronome, links = make_heart(0.2)
    metronome.asleep()
    metronome.beat(10)
    assert heart.lost() is None
    assert not any(link.send.called for link in links.values())

    heart.beating = True
    heart.listen(1)
    metronome.beat(10)
    heart.beating = False
    heart.listen(None)
    metronome.beat(10)
    assert heart.lost() is None
    for link in links.values():
        headers = [wire.decode(call.args[0]).header for call in link.send.call_args_list]
        assert [(header.op, header.controller, header.id) for header in headers] == [("renew", "one", 0)] * 10
