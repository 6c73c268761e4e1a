"""The controller's limits and refusals, at their edges."""

import math
from dataclasses import replace

import pytest
from msgspec import structs

from testbed.backend import simulated
from testbed.backend.lab import open_bench
from testbed.controller import trial as steps
from testbed.controller.layout import check_layout
from testbed.controller.ramp import short_ramp
from testbed.controller.trial import run_trial
from testbed.errors import InputError, TestbedError
from testbed.net import messages, wire
from testbed.net.client import NodeRefused
from testbed.records.trial import Flagged
from tests.lab import SMALL, results, settings, trials

QUICK = (*SMALL, "waveform.frame_symbols=1024", "sounding.pilot_symbols=256")


@pytest.fixture(scope="module")
def nodes():
    with open_bench(settings(*QUICK)) as bench:
        return bench.layout.nodes


def with_radio(nodes, name, **changes):
    return nodes | {name: structs.replace(nodes[name], radio=nodes[name].radio | changes)}


@pytest.mark.parametrize(("key", "value"), [("frequency", 2.44e9), ("sample_rate", 2.5e6)])
def test_a_radio_is_used_up_to_the_ends_of_its_ranges_and_not_beyond(nodes, key, value):
    def check(*span):
        check_layout(settings(*QUICK), with_radio(nodes, "destination", **{f"{key}_range_hz": span}))

    check(value, value + 1)
    check(value - 1, value)
    for span in ((value + 1, value + 2), (value - 2, value - 1)):
        with pytest.raises(InputError, match=f"radio.{key}_hz: the destination's radio takes"):
            check(*span)


@pytest.mark.parametrize("kind", ["hardware", "emulated"])
def test_a_simulated_run_keys_no_other_radio(nodes, kind):
    with pytest.raises(InputError, match="the relay has a pluto radio, and the backend is sim"):
        check_layout(settings(*QUICK), with_radio(nodes, "relay", driver="pluto", kind=kind))


def test_a_ramp_is_announced_as_short_only_if_the_radio_cannot_start_30_db_down():
    assert short_ramp(-50, -20) is None
    assert "starts 29.5 dB below tx_gain_db and not 30;" in short_ramp(-49.5, -20)
    assert "starts 0 dB below" in short_ramp(-89.5, -90)


def test_the_transmitters_come_up_from_30_db_below_in_steps_of_10_and_never_pass_their_setting():
    chosen = settings(*QUICK, "nodes.source.tx_gain_db=-12", "nodes.relay.tx_gain_db=-15")
    air, gains = simulated.make_air(chosen), {}
    tune = air.tune
    air.tune = lambda name, tuning: gains.setdefault(name, []).append(tuning.tx_gain_db) or tune(name, tuning)
    with open_bench(chosen, air) as bench:
        run_trial(bench, 0)
    for name, gain in (("source", -12), ("relay", -15)):
        assert [step - gain for step in dict.fromkeys(gains[name]) if step > -80] == [-30, -20, -10, 0]


def test_every_radio_is_tuned_before_the_first_frame_is_sent():
    with open_bench(settings(*QUICK)) as bench:
        tuned, send_probe = [], bench.send_probe
        bench.send_probe = lambda *args, **options: (
            tuned.append(set(bench.tuned)) or send_probe(*args, **options)
        )
        run_trial(bench, 0)
    assert tuned[0] == {"source", "relay", "destination"}


def test_noise_at_the_first_step_is_not_taken_for_a_signal_that_would_clip_at_the_next():
    (trial,) = trials(1, *QUICK, "sim.noise_dbm=-30", "nodes.destination.rx_gain_db=41")
    assert -17 < trial.radios["destination"].level_dbfs < -8


def test_a_fixed_receive_gain_is_kept_and_one_that_the_radio_cannot_give_is_refused():
    (trial,) = trials(1, *QUICK, "nodes.destination.rx_gain_db=7")
    assert trial.radios["destination"].tuning.rx_gain_db == 7
    with pytest.raises(TestbedError, match=r"nodes\.destination\.rx_gain_db: the radio gave .* for -20"):
        trials(1, *QUICK, "nodes.destination.rx_gain_db=-20")


def test_the_loop_runs_until_it_has_settled_and_a_longer_wait_than_allowed_is_flagged():
    lively = (*QUICK, "sim.kappa_r_db=-15", "sim.beta_r_db=-15")
    looped, half, direct = trials(1, *lively, "design.methods=direct,half-duplex,no-relay")[0].results
    trips = looped.settle_steps
    assert trips > 2
    assert looped.loop_gain**trips <= 0.003 < looped.loop_gain ** (trips - 1)
    assert (half.settle_steps, direct.settle_steps) == (0, 0)

    assert results(1, *lively, f"measurement.max_settle_steps={trips}")[0].measured == looped.measured
    (refused,) = results(1, *lively, f"measurement.max_settle_steps={trips - 1}")
    assert (refused.flag, refused.measured, refused.diagnosis) == ("unsettled", None, None)


@pytest.mark.parametrize(
    ("kinds", "asked", "flag"),
    [
        (["gap", "clipped", None], 3, None),
        (["gap", "gap", "gap", None], 3, "gap"),
        (["gap", "no_frame", "no_frame"], 3, "gap"),
        (["runaway", None], 1, "runaway"),
    ],
)
def test_a_bad_capture_is_repeated_as_often_as_allowed_and_a_runaway_never(monkeypatch, kinds, asked, flag):
    names = []

    def answer(requests):
        names.append(list(requests))
        kind = kinds[len(names) - 1]
        spoilt = {"relay": NodeRefused("relay", wire.Refusal(kind, kind))} if kind else {}
        return dict.fromkeys(requests, "heard") | spoilt

    with open_bench(settings(*QUICK, "measurement.retries=2")) as bench, monkeypatch.context() as patch:
        patch.setattr(bench.client, "ask", answer)
        requests = dict.fromkeys(("relay", "destination"), messages.MeasureLevel())
        if flag:
            with pytest.raises(Flagged) as raised:
                bench.ask(requests)
            assert raised.value.flag == flag
        else:
            assert (bench.ask(requests), bench.retries) == (dict.fromkeys(requests, "heard"), 2)
    assert names == [["relay", "destination"]] + [["relay"]] * (asked - 1)


def test_a_receive_limit_is_infeasible_just_where_the_relays_noise_alone_would_reach_it():
    fixed = (*QUICK, "measurement.diagnose=false")
    (free,) = trials(1, *fixed)
    fit = free.hardware.fit
    noise = fit.value("noise.relay") * (1 + fit.value("beta.relay")) / free.radios["relay"].rx_full_scale
    peak_dbfs = 10 * math.log10(noise) + 12

    def limited(room_db):
        return results(
            1, *fixed, f"design.saturation={{rx_papr_db: 12, rx_limit_dbfs: {peak_dbfs + room_db}}}"
        )

    (refused,) = limited(-0.1)
    assert refused.flag == "infeasible"
    assert f"the relay's noise alone peaks at {peak_dbfs:.1f} dBFS" in refused.reason
    assert limited(0.3)[0].predicted


@pytest.mark.parametrize(("factor", "cause"), [(1.5, "interferer"), (0.5, "unexplained")])
def test_an_interferer_is_not_blamed_for_a_measurement_that_is_too_good(monkeypatch, factor, cause):
    score = steps.score

    def off_by_the_factor(*arguments):
        result = score(*arguments)
        return replace(result, measured=replace(result.measured, mse=factor * result.predicted.mse))

    monkeypatch.setattr(steps, "score", off_by_the_factor)
    assert results(1, *QUICK, "sim.fault=interferer")[0].diagnosis.cause == cause
