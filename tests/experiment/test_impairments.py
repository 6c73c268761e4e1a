"""Each imperfection of the radios, alone: survived with its correction, and not without."""

import numpy as np
import pytest

from tests.lab import GOOD_LINK, SMALL, results, trials

QUIET = (*SMALL, *GOOD_LINK, "measurement.diagnose=false")
STRONG_LOOP = ("sim.gain_rr_db=0", "sim.kappa_r_db=-55", "sim.beta_r_db=-55")


def mse_db(*changes):
    (result,) = results(1, *QUIET, *changes)
    return 10 * np.log10(result.measured.mse) if result.measured else np.inf


@pytest.mark.parametrize(
    ("impairment", "off"),
    [
        ("carrier_ppm=25", "sync.carrier=false"),
        ("clock_ppm=100", "sync.clock=false"),
        ("fractional_delay_samples=0.5", "sync.timing=false"),
        ("random_phase=true", "sync.phase=false"),
        ("linewidth_hz=5", "sync.phase=false"),
        ("loop_multipath_db=-18", "canceller.taps=1"),
        ("iq_image_db=-24", "sync.iq=false"),
    ],
)
def test_a_correction_is_needed(impairment, off):
    setting = (f"sim.impairments.{impairment}", *(STRONG_LOOP if off.startswith("canceller") else ()))
    corrected = mse_db(*setting)
    assert corrected < -12
    assert mse_db(*setting, off) > corrected + 2


def test_the_canceller_finds_an_image_that_the_radio_has_not_taken_out():
    setting = ("sim.impairments.iq_image_db=-32", "sync.iq=false", *STRONG_LOOP)
    chosen = mse_db(*setting)
    assert chosen < -12
    assert mse_db(*setting, "canceller.conjugate=false") > chosen + 2


def test_the_cancellers_polynomial_is_needed():
    setting = (*QUIET, *STRONG_LOOP, "sim.impairments.saturation_dbfs=-3")
    (chosen,), (linear,) = trials(1, *setting), trials(1, *setting, "canceller.polynomial_order=1")
    assert chosen.cancellation.residual < linear.cancellation.residual / 10
    assert chosen.results[0].measured.mse < linear.results[0].measured.mse / 1.25


def test_dc_removal_is_needed():
    """Once the carriers are aligned, DC lies in the frame's gap. Before that it hides a weak frame."""
    setting = ("sim.impairments.dc_dbfs=-15", "sim.impairments.carrier_ppm=25", "nodes.relay.rx_gain_db=-3")
    corrected = mse_db(*setting)
    assert corrected < -12
    assert mse_db(*setting, "sync.dc=false") > corrected + 2


def test_level_setting_is_needed():
    converter, ideal = "sim.impairments.converter_bits=12", mse_db()
    assert mse_db(converter) == pytest.approx(ideal, abs=0.5)
    assert mse_db(converter, "nodes.destination.rx_gain_db=0") > ideal + 2


def test_captures_with_gaps_are_repeated_or_flagged():
    gaps = "sim.impairments.gap_percent=20"
    repeated = results(3, *QUIET, gaps, "measurement.retries=8")
    assert sum(result.retries for result in repeated) >= 3
    assert all(abs(result.ratio - 1) < 0.1 for result in repeated)
    (result,) = results(1, *QUIET, "sim.impairments.gap_percent=50", "measurement.retries=0")
    assert result.flag in ("gap", "no_frame")
    assert result.measured is None


def test_a_link_that_gaps_hide_is_not_taken_for_absent():
    for trial in trials(3, *SMALL, "sim.impairments.gap_percent=25", "measurement.retries=2"):
        assert trial.results[0].flag or len(trial.hardware.links) == 4


@pytest.mark.parametrize(
    ("profile", "antennas"), [("pluto", 1), pytest.param("pluto", 2, marks=pytest.mark.long), ("usrp", 2)]
)
@pytest.mark.long_cases("usrp-2")
def test_a_profile_agrees_with_the_prediction(profile, antennas):
    found = trials(3, *GOOD_LINK, "design.methods=pdd", f"sim.profile={profile}", f"sim.antennas={antennas}")
    gaps = np.abs([10 * np.log10(trial.results[0].ratio) for trial in found])
    assert np.median(gaps) <= 0.3
    assert gaps.max() <= 1
    assert np.mean([trial.results[0].measured.mse for trial in found]) < 0.3 * antennas
    assert all(trial.cancellation.residual < trial.cancellation.after_one_tap / 2 for trial in found)


def test_without_a_full_scale_powers_are_in_dbfs():
    unknown = [
        f"nodes.{name}={{tx_full_scale_dbm: 'off', rx_full_scale_dbm: 'off'}}" for name in ("source", "relay")
    ]
    (known,), (relative,) = trials(1, *SMALL), trials(1, *SMALL, *unknown)
    assert (known.radios["relay"].rx_unit, relative.radios["relay"].rx_unit) == ("dBm", "dBFS")
    assert relative.results[0].measured.mse == pytest.approx(known.results[0].measured.mse, rel=0.03)
