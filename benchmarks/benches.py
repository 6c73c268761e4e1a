"""Realistic benches at 2.4 GHz, as settings. docs/simulator.md describes them."""

import numpy as np

SUBCARRIERS = np.r_[-28:0:2, -1, 1:28:2, 28]  # those that an Intel 5300 reports


def _bench(profile, antennas, tx_gain_db, noise_dbm, hop_db, direct_db, loop_db, **room):
    return {
        "waveform.subbands": "auto",
        "nodes.source.tx_gain_db": tx_gain_db,
        "nodes.relay.tx_gain_db": tx_gain_db,
        "sim.profile": profile,
        "sim.antennas": antennas,
        "sim.noise_dbm": noise_dbm,
        "sim.gain_sr_db": hop_db,
        "sim.gain_rd_db": hop_db,
        "sim.gain_sd_db": direct_db,
        "sim.gain_rr_db": loop_db,
        **{f"sim.room.{key}": value for key, value in room.items()},
    }


BENCHES = {
    "b210_office": _bench("usrp", 2, -20, -100, -55, -90, -50, delay_spread_ns=30),
    "b210_wide": _bench("usrp", 2, -20, -95, -55, -90, -45, delay_spread_ns=50)
    | {"radio.sample_rate_hz": 20e6},
    "pluto_2x2": _bench("pluto", 2, -28, -100, -55, -85, -30, delay_spread_ns=30),
    "pluto_open": _bench("pluto", 1, -28, -100, -52, -58, -40, delay_spread_ns=30),
}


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
            10 ** (BENCHES["b210_office"][f"sim.gain_{link}_db"] / 10) / power
        )
    return arrays
