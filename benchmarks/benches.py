"""The benches that ship with the testbed, as settings. docs/reference/benches.md describes them."""

import numpy as np
import yaml

from testbed.settings.templates import benches

SUBCARRIERS = np.r_[-28:0:2, -1, 1:28:2, 28]  # those that an Intel 5300 reports


def bench_settings(name):
    """Return a bench's settings under their dotted keys."""

    def leaves(tree, prefix):
        for key, value in tree.items():
            yield from (
                leaves(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]
            )

    return dict(leaves(yaml.safe_load(benches()[name].read_text()), ""))


def flags(settings):
    """Return settings as KEY=VALUE."""
    return [f"{key}={value}" for key, value in settings.items()]


def wifi_links(H, trials):
    """Return a file for sim.channels. Each link is a 2×2 corner of another packet, at the gains of `b210_office`."""
    arrays = {"frequencies_hz": 312.5e3 * SUBCARRIERS}
    for number, link in enumerate(("sr", "rr", "rd", "sd")):
        packets = (np.arange(trials) * 7 + number * len(H) // 4) % len(H)
        own = H[packets, :, number % 2 : number % 2 + 2]
        power = np.mean(np.abs(own) ** 2, axis=(1, 2, 3), keepdims=True)
        arrays[f"H_{link}"] = own * np.sqrt(
            10 ** (bench_settings("b210_office")[f"sim.gain_{link}_db"] / 10) / power
        )
    return arrays
