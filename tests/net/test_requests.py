"""A node refuses what it should, does the rest once, and lives on."""

import subprocess
import sys

import numpy as np
import psutil
import pytest
import zmq

from testbed.controller.levels import set_levels
from testbed.controller.sounding import sound
from testbed.net import messages, wire
from testbed.net.client import NodeRefused
from tests.net.rig import PATIENCE_S, Peer, probe
from tests.support import ROOT

EYE = np.eye(2, dtype=complex)


def test_a_repeated_request_takes_effect_once(make_rig, monkeypatch):
    rig = make_rig().start("source")
    peer, sent = rig.peer(), []
    peer.key_up()
    monkeypatch.setattr(rig.radios["source"], "transmit", sent.append)
    frames = peer.frames(probe())
    assert peer.exchange(frames) == peer.exchange(frames) == rig.peer().exchange(frames)
    assert len(sent) == 1

    assert peer.ask(messages.Mute()) is None
    peer.socket.send_multipart(frames)  # overtaken by the mute
    assert peer.exchange(peer.frames(messages.Describe())).id == peer.id
    assert len(sent) == 1


def test_malformed_messages_are_refused_and_change_nothing(make_rig):
    rig = make_rig().start("source")
    peer = rig.peer()
    peer.key_up()
    nan = peer.frames(messages.Stage("a", EYE * np.nan, EYE))
    for frames in (nan, [b""], [b"\x80\x04\x95 a pickle"], [b"\xff" * 100_000], [b"{}"] * 5000):
        assert peer.exchange(frames).refusal.kind == "malformed"
    assert peer.ask(messages.Commit("a")) == "refused"
    assert peer.ask(probe(power=1.1)) == "refused"
    assert peer.ask(probe("relay")) == "refused"
    assert rig.air.on_air("source")
    assert peer.ask(probe()) is None


def test_a_failure_inside_the_node_mutes_it(make_rig, monkeypatch):
    rig = make_rig().start("source")
    peer = rig.peer()
    peer.key_up()
    monkeypatch.setattr(rig.radios["source"], "capture", lambda _: 1 / 0)
    assert peer.ask(messages.MeasureLevel()) == "internal"
    assert not rig.air.on_air("source")
    peer.key_up()


def test_designs_past_a_nodes_limits_are_refused(make_rig):
    rig = make_rig().start()
    bench = rig.bench()
    bench.begin_trial(0)
    set_levels(bench, {})
    H_sr = sound(bench).links["source", "relay"].terms[0]
    F = EYE * (bench.tuned["source"].power_limit / 2) ** 0.5
    G = EYE * bench.tuned["relay"].power_limit ** 0.5 / np.linalg.norm(H_sr @ F)

    for name, matrix, cause in [
        ("relay", 1.1 * G, "G would send 1.21 times the power limit"),
        ("relay", G * np.nan, "NaN"),
        ("relay", G * 1e200, "G holds"),
        ("relay", np.eye(3), r"G must have shape \(2, 2\)"),
        ("source", 1.1 * F, "F would send 1.21 times the power limit"),
        ("destination", EYE * 1e200, "C holds"),
    ]:
        with pytest.raises(NodeRefused, match=cause):
            bench.ask({name: messages.Stage("bad", matrix, F, F)})
        with pytest.raises(NodeRefused, match="has not been staged"):
            bench.ask({name: messages.Commit("bad")})

    # Weak pilots get a G past the first check, but not onto the air.
    bench.ask({"source": messages.Stage("sly", F, F), "relay": messages.Stage("sly", 10 * G, F, F / 10)})
    bench.ask(dict.fromkeys(["source", "relay"], messages.Commit("sly", 1)))
    bench.ask({"source": messages.SendBlock("sly", 1)})
    bench.ask({"relay": messages.ReceiveBlock("sly", 1)})
    bench.ask(
        {"relay": messages.SendProbe(bench.new_probe("relay"))}
    )  # stands for the block that it is still repeating
    assert bench.client.ask({"relay": messages.SendBlock("sly", 2)})["relay"].kind == "runaway"
    with pytest.raises(NodeRefused, match="not the one in use"):
        bench.ask({"source": messages.SendBlock("other", 2)})
    assert rig.senders_on_air() == {"source"}


CAPPED_NODE = """
import resource, sys, psutil
from tests.net.rig import Rig

with Rig({}).start("source") as rig:
    rig.peer().key_up()
    cap = psutil.Process().memory_info().vms + (48 << 20)
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    print(rig.addresses["source"], flush=True)
    sys.stdin.read()
"""


def test_oversize_messages_are_refused_under_a_cap_on_memory_and_time():
    command = [sys.executable, "-c", CAPPED_NODE]
    with (
        subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as node,
        zmq.Socket(zmq.Context.instance(), zmq.DEALER) as socket,
        socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as hang_ups,
    ):
        socket.linger = 0
        socket.connect(node.stdout.readline().strip())
        peer, process = Peer(socket, "one"), psutil.Process(node.pid)
        peer.id, began = 100, sum(process.cpu_times()[:2])

        for size in (wire.MAX_REQUEST_FRAME_BYTES + 1, 60 << 20, 512 << 20):
            socket.send(bytes(size), copy=False)
            assert hang_ups.poll(1000 * PATIENCE_S)
            hang_ups.recv_multipart()
        header, *arrays = peer.frames(messages.Stage("a", EYE, EYE))
        for frames in (
            [header.replace(b"[2,2]", b"[100000,100000]"), *arrays],
            [header, *[bytes(1 << 19)] * 20],
            [b"[" * wire.MAX_HEADER_BYTES],
            [header + b" " * wire.MAX_HEADER_BYTES, *arrays],
        ):
            assert peer.exchange(frames).refusal.kind == "malformed"

        assert peer.ask(probe()) is None
        assert sum(process.cpu_times()[:2]) - began < 2
        socket.disable_monitor()
    assert node.returncode == 0
