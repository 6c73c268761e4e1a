"""The simulator's clock, and the people and Wi-Fi that follow it."""

from itertools import permutations

import numpy as np
import pytest
from scipy.special import j0

from sim_backend.air import Air
from sim_backend.channels import LOOP, draw_path, draw_paths
from sim_backend.neighbours import AccessPoint
from sim_backend.propagation import OngoingReception
from sim_backend.timeline import Timeline
from sim_backend.world import PROFILES, RX_FULL_SCALE_DBM, TX_FULL_SCALE_DBM, RoomModel, World, linear
from tests.simulator.test_air import ANTENNAS
from tests.simulator.test_room import BINS, COUNT, HOP, RATE_HZ, miss_db, noise_block, tuned_air


def test_calls_side_by_side_take_the_time_of_the_slowest_in_any_order():
    for order in permutations(["source", "relay", "relay"]):
        air = Air(World(ANTENNAS, impairments=PROFILES["usrp"]))
        for name in order:
            air.radio(name).transmit(noise_block())
        for name in ("relay", "destination"):
            air.radio(name).capture(2500)
        assert air.now() == pytest.approx(2 * 0.1 + 0.1 + 0.001)
    air.begin_trial(1)
    assert air.now() == 0


def test_the_moving_share_has_its_power_and_clarkes_correlation():
    world = World(ANTENNAS, room=RoomModel(moving_db=-10, loop_moving_db=-20, doppler_hz=3))
    hops, loops = ([draw_path(world, trial, link).fading for trial in range(1500)] for link in (HOP, LOOP))
    times_s = np.array([0, 0.03, 0.1, 0.2, 1.4])
    H = np.array([[hop.taps(time_s, RATE_HZ).item() for time_s in times_s] for hop in hops])
    assert (H.T @ H[:, 0].conj()).real / len(H) / 1e-4 == pytest.approx(j0(2 * np.pi * 3 * times_s), abs=0.08)
    assert np.mean([abs(loop.taps(0, RATE_HZ).item()) ** 2 for loop in loops]) == pytest.approx(0.01, rel=0.1)


def test_samples_pass_through_the_channel_of_their_moment():
    air = tuned_air(room=RoomModel(delay_spread_ns=50, moving_db=-3, doppler_hz=0.3))
    path, frequencies = draw_paths(air.world, 0)[HOP], BINS / COUNT

    def response(time_s):
        taps, first = path.fading.taps(time_s, RATE_HZ)[:, 0, 0], path.fading.reach(RATE_HZ)[0]
        moving = np.exp(-2j * np.pi * np.outer(frequencies, np.arange(len(taps)) - first)) @ taps
        return (1 - linear(-3)) ** 0.5 * path.response(frequencies * RATE_HZ)[:, 0, 0] + moving

    assert miss_db(air, response(air.now() + 0.002)) < -50
    assert miss_db(air, response(1.0)) > -10


def test_a_fast_fade_goes_on_smoothly_through_a_stream():
    air, timeline = tuned_air(room=RoomModel(moving_db=0, doppler_hz=1000)), Timeline(1)
    timeline.begin(0, 0.0, RATE_HZ).extend(np.ones(40_000, np.complex64))
    air.send("source", timeline)
    reception = OngoingReception("relay", 200 / RATE_HZ, timed=True)
    heard = np.hstack([air.receive(reception, count) for count in (20_000, 10_000)])[0, ::1000]
    fading = draw_paths(air.world, 0)[HOP].fading
    wanted = np.array([fading.taps((200 + 1000 * n) / RATE_HZ, RATE_HZ).item() for n in range(30)])
    assert np.ptp(np.abs(wanted)) > 0.01
    assert heard * linear(RX_FULL_SCALE_DBM - TX_FULL_SCALE_DBM) ** 0.5 == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize("duty", [0.05, 0.6])
def test_bursts_have_their_duty_and_last_about_a_millisecond(duty):
    point = AccessPoint(0, 0, duty, 1.0, 2.437e9)
    on = point.sending(0.0, 5e4, 1_000_000)
    assert on.mean() == pytest.approx(duty, rel=0.1)
    assert on.sum() / np.count_nonzero(np.diff(on.astype(int)) > 0) / 5e4 == pytest.approx(1e-3, rel=0.1)
    assert np.mean(point.sending(7.3, 5e4, 20_000) == on[365_000:385_000]) > 0.9999


def test_a_burst_has_its_level_in_band_and_stays_on_its_channel():
    wifi = {"wifi_duty_percent": 100, "wifi_dbm": -50}
    on, off = (
        tuned_air(room=RoomModel(**wifi, wifi_frequency_hz=hertz)).radio("relay").capture(COUNT)
        for hertz in (2.505e9, 2.52e9)
    )
    assert 10 * np.log10(np.var(on) / 2) + RX_FULL_SCALE_DBM == pytest.approx(-50, abs=0.3)
    assert np.var(off) < 1e-6 * np.var(on)
