from functools import partial

import pytest

from testbed.controller.bench import REJOINS
from testbed.controller.blocks import Relaying
from testbed.controller.trial import run_trial
from testbed.custom.designer import Designer
from testbed.errors import TestbedError
from testbed.net import messages
from testbed.net.client import NodeLost
from testbed.runs.tracker import Tracker
from tests.net.rig import until


def intercept(bench, kind, action):
    """Call `action` before each request of this kind. Return the list of all requests' kinds."""
    ask, kinds = bench.client.ask, []

    def asking(requests, timeout_s=None):
        kinds.append(type(next(iter(requests.values()), None)))
        if kinds[-1] is kind:
            action(kinds.count(kind))
        return ask(requests, timeout_s)

    bench.client.ask = asking
    return kinds


def test_a_restarted_node_rejoins_and_the_trial_is_done_again_with_a_fresh_push(make_rig, caplog):
    rig = make_rig().start()
    bench = rig.bench()
    expected, _ = run_trial(bench, 3)

    def restart(count):
        if count == 2:
            rig.stop("relay")
            rig.start("relay")

    kinds = intercept(bench, messages.ReceiveBlock, restart)
    trial, _ = bench.despite_losses(partial(run_trial, bench, 3))
    steps = [messages.Prepare, messages.Stage, messages.Commit, messages.Acquire]
    assert [kind for kind in kinds if kind in steps] == steps + steps[:3]
    assert trial.results[0].measured == expected.results[0].measured is not None
    assert "the relay has restarted" in caplog.text


def test_tracking_keeps_no_step_whose_sender_was_lost_at_its_very_end(make_rig, monkeypatch):
    rig = make_rig({"network.lease_s": 2}).start()
    collect = Relaying.collect
    monkeypatch.setattr(Relaying, "collect", lambda *arguments: (collect(*arguments), rig.stop("source"))[0])
    with pytest.raises(NodeLost, match="the source at"):
        Tracker(rig.bench(), None, Designer(rig.settings.design)).step(0)
    rig.start("source")


def test_a_node_that_stays_away_is_named_and_the_others_are_muted(make_rig, caplog):
    rig = make_rig({"network.rejoin_s": 0.3, "network.lease_s": 2, "network.timeout_s": 600}).start()
    bench = rig.bench()

    def lose(_):
        assert rig.senders_on_air() == {"source", "relay"}
        rig.stop("destination")

    intercept(bench, messages.MeasureLevel, lose)
    with pytest.raises(NodeLost, match=f"the destination at {rig.addresses['destination']} has not answered"):
        bench.despite_losses(partial(run_trial, bench, 0))
    until(lambda: not rig.senders_on_air())
    assert "has not answered for 2 s" in caplog.text  # the heartbeat told, long before the request's deadline
    rig.start("destination")


def test_a_node_that_keeps_restarting_ends_the_run(make_rig):
    rig = make_rig().start()
    bench = rig.bench()
    kinds = intercept(bench, messages.Prepare, lambda _: (rig.stop("source"), rig.start("source")))
    with pytest.raises(NodeLost, match="the source has restarted"):
        bench.despite_losses(partial(run_trial, bench, 0))
    assert kinds.count(messages.Acquire) == REJOINS


def test_a_node_that_comes_back_with_another_radio_ends_the_run(make_rig, monkeypatch):
    rig = make_rig().start()
    bench = rig.bench()
    rig.stop("relay")
    radio = type(rig.radios["relay"])
    describe = radio.describe
    monkeypatch.setattr(
        radio,
        "describe",
        lambda own: describe(own) | {"serial": describe(own)["serial"].replace("relay", "spare")},
    )
    rig.start("relay")
    with pytest.raises(TestbedError, match="the relay came back with another radio"):
        bench.despite_losses(partial(run_trial, bench, 0))
