"""Pins the checked-out code as a release: python -m tests.release.record tests/fixtures/release-N

It overwrites nothing. A release is recorded once.
"""

import json
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import msgspec

from testbed.controller.trial import run_trial
from testbed.net import messages
from testbed.nodes.server import NodeServer
from tests.net.rig import TUNE, Rig
from tests.release import conversation, interface, session


def _converse():
    """Run a trial, and then make the requests and the mistakes that a trial does not."""
    exchanges, answer = [], NodeServer._answer

    def overhear(server, message):
        reply = answer(server, message)
        request = [msgspec.json.encode(message.header), *message.frames]
        exchanges.append((server._node.front_end.name, request, reply))
        return reply

    with patch.object(NodeServer, "_answer", overhear), Rig(conversation.TRIAL) as rig:
        bench = rig.start().bench()
        run_trial(bench, 0)
        probe = bench.send_probe("source")
        bench.ask({"relay": messages.Inspect(probe)})
        bench.mute()
        for request in (
            messages.MeasureError(probe),
            messages.Commit("never staged"),
            messages.Prepare(1024, 15, "qpsk", messages.Sync(), record=True),
            TUNE,
            messages.MeasureLevel(),
        ):
            bench.client.ask({"relay": request})
        rig.peer("relay", "another").ask(messages.Mute())
        bench.client.release()
        rig.peer("relay", "a third").ask(messages.Mute())
    return list({(node, request[0]): (node, request, reply) for node, request, reply in exchanges}.values())


def main(folder):
    folder.mkdir(exist_ok=True)
    described = {
        "python": interface.python_names(),
        "commands": interface.commands(),
        "settings": interface.settings(),
    }
    for name in session.SCRIPTS:
        with tempfile.TemporaryDirectory() as scratch:
            described[f"script-{name}"] = session.play(name, Path(scratch))
    for name, content in described.items():
        with (folder / f"{name}.json").open("x") as stream:
            json.dump(content, stream, indent=1)
    conversation.save(folder / "wire.zip", _converse())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
