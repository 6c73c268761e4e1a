"""The three nodes, the air and the controller as processes of their own."""

import json

import zmq.auth

from testbed.net.keys import generate
from tests.faults.ordeal import Fault, Ordeal
from tests.faults.processes import ROLES, START_S, Processes


def test_a_run_comes_through_faults_with_the_results_of_an_undisturbed_one(tmp_path):
    faults = [
        Fault("kill", "controller", "relaying", 3),
        Fault("repeat", "all", "stage"),
        Fault("kill", "relay", "commit"),
        Fault("drop", "all", "relaying", 2),
        Fault("suspend", "destination", "levels", 4),
    ]
    outcomes = list(Ordeal(tmp_path, faults, seed=1).run())
    assert [outcome.fault for outcome in outcomes] == faults
    assert outcomes[0].silent_s, "the air never showed the transmitters that the controller left on"
    assert "the relay lost its controller, and is muted" in (tmp_path / "relay.log").read_text()


def test_a_run_with_keys_leaves_no_secret_in_its_folder_or_the_logs(tmp_path):
    paths = generate(tmp_path / "keys", ["controller", *ROLES])
    with Processes(
        tmp_path, {"sim.antennas": 1, "network.keys": "keys", "measurement.save_captures": True}
    ) as lab:
        controller = lab.start_run(1, lab.start_lab())
        controller.wait(START_S)
        output = controller.stdout.read()
        assert json.loads(output).get("status") == "complete", lab.log("controller")
    written = [
        output,
        *(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file() and path not in paths),
    ]
    assert len(written) > 10
    for path in paths[1::2]:
        secret = zmq.auth.load_certificate(path)[1]
        for form in (secret, json.dumps(secret.decode()).encode(), zmq.utils.z85.decode(secret)):
            assert not any(form in content for content in written)
