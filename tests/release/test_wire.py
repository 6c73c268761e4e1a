"""A lab upgrades one host at a time, so nodes and controllers of different releases must work together."""

import csv
import json

import numpy as np
import pytest

from testbed.net import wire
from testbed.net.messages import Event
from tests.faults.processes import ROLES, Processes
from tests.net.rig import Rig
from tests.release import conversation
from tests.release.interface import RELEASE, lost
from tests.support import ROOT

FREE_TO_CHANGE = ("boot", "message", "version")


@pytest.fixture(scope="module")
def exchanges():
    return conversation.load(ROOT / "tests/fixtures/release-1/wire.zip")


def content(frames):
    """Return a message's header, and its arrays by their place in it."""
    arrays = {}

    def walk(value, path):
        if isinstance(value, dict) and value.keys() == {"frame", "dtype", "shape"}:
            arrays[path] = np.frombuffer(frames[1 + value["frame"]], value["dtype"]).reshape(value["shape"])
            return "array"
        if isinstance(value, dict):
            return {key: walk(item, (*path, key)) for key, item in value.items() if key not in FREE_TO_CHANGE}
        return [walk(item, (*path, n)) for n, item in enumerate(value)] if isinstance(value, list) else value

    header = json.loads(frames[0])
    return walk(header, ()) | {"version": header["version"]}, arrays


def assert_says_the_same(old, new, tolerance):
    (old_header, old_arrays), (new_header, new_arrays) = content(old), content(new)
    assert lost(old_header, new_header, "", tolerance) == []
    for path, array in old_arrays.items():
        assert new_arrays[path].shape == array.shape, path
        assert np.linalg.norm(new_arrays[path] - array) <= tolerance * np.linalg.norm(array), path


def test_the_recording_has_every_request_and_the_usual_refusals(exchanges):
    assert len({json.loads(request[0])["op"] for _, request, _ in exchanges}) == 17  # all but the heartbeat
    refusals = {json.loads(reply[0]).get("refusal", {}).get("kind") for *_, reply in exchanges}
    assert refusals == {None, "no_frame", "refused", "busy", "no_lease"}


def test_new_nodes_answer_the_recorded_requests_as_the_released_ones_did(exchanges):
    with Rig(conversation.TRIAL) as rig:
        peers = {name: rig.start(name).peer(name) for name in ROLES}
        for node, request, reply in exchanges:
            socket = peers[node].socket
            socket.send_multipart(request)
            assert socket.poll(60_000), request[0]
            assert_says_the_same(reply, socket.recv_multipart(), 0.01)


def test_a_new_controller_writes_the_recorded_requests_and_reads_their_replies(exchanges):
    for _, request, reply in exchanges:
        asked, answered = wire.decode(request), wire.decode(reply)
        kind, header = type(asked.request()), asked.header
        again = wire.encode(
            asked.request(), id=header.id, controller=header.controller, op=wire.op_name(kind)
        )
        assert_says_the_same(request, again, 0)
        header = answered.header
        body = None if header.refusal else answered.read(header.body, wire.reply_type(kind))
        tape = answered.read(header.tape, list[Event])
        assert_says_the_same(reply, wire.encode(body, tape, id=header.id, refusal=header.refusal), 0)


def mixed_lab(old, released_code, folder, monkeypatch, changes):
    class Mixed(Processes):
        def spawn(self, name, *arguments):
            with monkeypatch.context() as patch:
                if name in old:
                    patch.setenv("PYTHONPATH", str(released_code))
                return super().spawn(name, *arguments)

    return Mixed(folder, conversation.TRIAL | changes)


@pytest.mark.parametrize("old", [ROLES, ("controller",), ("relay", "air")])
@pytest.mark.long_cases("old1", "old2")
def test_hosts_of_both_releases_run_a_trial_together(old, released_code, tmp_path, monkeypatch):
    patient = {"network.lease_s": 60, "network.timeout_s": 60, "measurement.save_captures": True}
    with mixed_lab(old, released_code, tmp_path, monkeypatch, patient) as lab:
        assert lab.start_run(1, lab.start_lab()).wait() == 0, lab.log("controller")
        assert {name for name in lab.running if RELEASE in lab.log(name)} == set(old)
    (row,) = csv.DictReader((tmp_path / "run/results.csv").read_text().splitlines())
    assert abs(float(row["gap_db"])) < 0.5
    assert float(row["mse_measured"]) < 0.5  # of 2, for a dead link


def test_a_node_too_old_for_sub_bands_is_named_and_auto_makes_do_with_one(
    released_code, tmp_path, monkeypatch
):
    with mixed_lab(["relay"], released_code, tmp_path, monkeypatch, {"network.lease_s": 60}) as lab:
        addresses, words = lab.start_lab(), "the relay runs a release without sub-bands; upgrade"
        lab.changes["waveform.subbands"] = 4
        assert lab.start_run(1, addresses, out="four").wait() == 2
        assert lab.log("controller").count(words) == 1
        lab.changes["waveform.subbands"] = "auto"
        assert lab.start_run(1, addresses).wait() == 0, lab.log("controller")
        assert lab.log("controller").count(words) == 2
    chosen = json.loads((tmp_path / "run/trials/0000.json").read_text())["subbands"]
    assert (chosen["count"], words in chosen["reason"]) == (1, True)
