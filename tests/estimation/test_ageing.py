"""Movement from repeated soundings, the interval that follows from it, and the trackers."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given

import fdaf
from fdaf.ageing import Ageing
from fdaf.arrays import complex_normal
from fdaf.dsp.phase import PhaseNoise, track_phase
from fdaf.dsp.waveform import BAND, frame_of
from fdaf.estimation.ageing import Snapshot, has_moved, movement_of, persistence_of
from fdaf.estimation.fit_error import FitError
from fdaf.estimation.response import Response, find_response
from fdaf.estimation.tracking import channel_change
from fdaf.paper import draw_problem
from fdaf.uncertainty import draw
from tests.maths.problems import seeds

PILOTS, NOISE = 1000, 1e-3


def sounded(rng, H):
    """Return a sounding of a flat H, with its noise and with a phase of its own."""
    noisy = H + complex_normal(rng, *H.shape) * (NOISE * H.shape[1] / PILOTS) ** 0.5
    return Snapshot.of(
        Response(noisy[None] * np.exp(2j * np.pi * rng.random())),
        FitError.of_pilots(PILOTS),
        1.0,
        (0.0, 0.0, NOISE),
    )


def fading(rng, H, power, count):
    return [H + complex_normal(rng, *H.shape) * (power / 2) ** 0.5 for _ in range(count)]


@given(seeds)
def test_a_common_phase_and_delay_are_no_movement(seed):
    rng = np.random.default_rng(seed)
    first = Snapshot.of(
        Response(complex_normal(rng, 4, 2, 3)), FitError.of_pilots(PILOTS, 4), 1.0, (0.0, 0.0, NOISE)
    )
    turns = np.exp(1j * (rng.uniform(-3, 3) + rng.uniform(-3, 3) * BAND / BAND.max()))
    assert not has_moved(first, replace(first, H=first.H * turns[:, None, None]))


def test_a_still_link_seldom_seems_to_move_and_a_moving_one_seldom_still():
    rng = np.random.default_rng(0)
    for power, low, high in ((0.0, 0, 1), (1e-3, 198, 200)):
        pairs = (fading(rng, complex_normal(rng, 2, 2), power, 2) for _ in range(200))
        assert low <= sum(has_moved(*(sounded(rng, H) for H in pair)) for pair in pairs) <= high


def test_a_still_link_with_long_echoes_does_not_seem_to_move():
    """The echoes reach past the longest series, which then differs in the gap at DC from one sounding to the next."""
    rng, frame = np.random.default_rng(2), frame_of(4096)
    delays = np.array([0, -32, 32, -64, 64])
    turns = np.exp(-2j * np.pi * np.outer(delays, frame.bins / frame.samples))

    def snapshot(H):
        sent = complex_normal(rng, 1, frame.symbols)
        received = frame.despread(H * frame.spread(sent)) + NOISE**0.5 * complex_normal(rng, 1, frame.symbols)
        found = find_response(frame, received, sent)
        return Snapshot.of(found, FitError.of_pilots(frame.symbols, len(found.terms)), 1.0, (0.0, 0.0, NOISE))

    links = (
        np.array([1, 0.1, 0.1, 0.01, 0.01]) * np.exp(2j * np.pi * rng.random(5)) @ turns for _ in range(20)
    )
    assert not any(has_moved(snapshot(H), snapshot(H)) for H in links)


def test_the_power_is_unbiased_and_fading_is_told_from_wandering_off():
    rng, H = np.random.default_rng(1), np.eye(2) + 0j
    faded = [[sounded(rng, one) for one in fading(rng, H, 1e-5, 7)] for _ in range(60)]
    assert np.mean([movement_of(one, 0.5).power for one in faded]) == pytest.approx(1e-5 * 7 / 8, rel=0.15)
    walks = [
        [sounded(rng, one) for one in H + 0.02 * complex_normal(rng, 7, 2, 2).cumsum(0)] for _ in range(30)
    ]
    assert (persistence_of(faded), persistence_of(walks)) == pytest.approx((0.5, 1), abs=0.1)


@pytest.mark.long
def test_the_interval_holds_for_channels_that_fade():
    rng, inside, hops = np.random.default_rng(2), [], ("sr", "rd")
    for _ in range(150):
        problem = draw_problem(rng, antennas=2, streams=1, noise_dbm=-70, training=10**6)
        design, links = fdaf.design(problem, "direct"), {}
        for link in hops:
            earlier = fading(rng, 10**1.5 * getattr(problem, f"H_{link}"), 0.01, 7)
            movement = movement_of([sounded(rng, H) for H in earlier], 0.5)
            links[link] = [(slice(None), replace(movement, power=1e-3 * movement.power, noise=0.0))]
        # The problem's channel is itself one draw of the fading, so the truth lies a whole change away.
        truth = {}
        for link in hops:
            H = getattr(problem, f"H_{link}")
            moved = H + complex_normal(rng, 2, 2) * 1e-5**0.5
            truth[f"H_{link}"] = moved * np.exp(-1j * np.angle(np.vdot(H, moved)))
        measured = fdaf.evaluate(replace(problem, **truth), design.F, design.G, design.C).mse
        low, high = draw(problem, design, rng, {}, 2.0, {}, Ageing(links, 0.5, 1)).mse_interval(10**6, rng)
        inside.append(low <= measured <= high)
    assert 135 <= sum(inside) <= 149  # a true 95 % falls outside this once in 300 runs


@pytest.mark.parametrize("subbands", [1, 16])
def test_pilots_show_a_change_across_the_band_and_none_where_there_is_none(subbands):
    rng, frame = np.random.default_rng(3), frame_of(4096, subbands)
    sent, noise = complex_normal(rng, 2, 2, len(frame.known))
    change = complex_normal(rng, 2, 2) + np.linspace(-1, 1, subbands)[:, None, None] * complex_normal(
        rng, 2, 2
    )
    change = change if subbands > 1 else change[0]
    found = channel_change(
        frame,
        np.einsum("nij,jn->in", change.reshape(-1, 2, 2)[frame.subband[frame.known]], sent) + 0.1 * noise,
        sent,
    )
    assert found == pytest.approx(change, abs=0.03)
    assert not channel_change(frame, noise, sent).any()


@pytest.mark.parametrize("variance", [1e-4, 1e-3])
def test_the_error_that_phase_tracking_leaves_is_predicted(variance):
    rng, errors, steps = np.random.default_rng(4), [], []
    for _ in range(300):
        walk = np.cumsum(rng.normal(0, 1e-2, 59))
        seen = walk + rng.normal(0, variance**0.5, 59)
        errors.append(np.mean(np.square(track_phase(np.exp(1j * seen), variance, 1e-4) - walk)))
        steps.append(PhaseNoise.of(seen, variance).step)
    assert np.mean(steps) == pytest.approx(1e-4, rel=0.25)
    assert PhaseNoise(1e-4, variance, 59).tracking_error(variance) == pytest.approx(np.mean(errors), rel=0.1)
