"""The requests and replies of one trial, byte for byte as they crossed the wire."""

import json
import zipfile

TRIAL = {"sim.profile": "usrp", "sim.noise_dbm": -55, "sim.gain_sd_db": -50, "sim.gain_rr_db": -15}
"""With the settings of `tests.net.rig.Rig`."""


def save(path, exchanges):
    """Write (node, request, reply) triples, where a message is a list of frames."""
    with zipfile.ZipFile(path, "x", zipfile.ZIP_DEFLATED) as archive:
        index = []
        for number, (node, *messages) in enumerate(exchanges):
            index.append([node, *map(len, messages)])
            for side, frames in enumerate(messages):
                for place, frame in enumerate(frames):
                    archive.writestr(f"{number}/{side}/{place}", frame)
        archive.writestr("index.json", json.dumps(index))


def load(path):
    """Return what `save` was given."""
    with zipfile.ZipFile(path) as archive:
        return [
            (
                node,
                *(
                    [archive.read(f"{number}/{side}/{place}") for place in range(count)]
                    for side, count in enumerate(counts)
                ),
            )
            for number, (node, *counts) in enumerate(json.loads(archive.read("index.json")))
        ]
