"""Makes the design problem of a survey."""

import numpy as np

import fdaf
from fdaf.estimation.hardware import decibels
from fdaf.estimation.problem import Estimate, build_problem
from testbed.controller.survey import Survey
from testbed.records.trial import Flag, Flagged
from testbed.settings import Settings
from testbed.settings.root import SENDERS


def problem_of(found: Survey, settings: Settings) -> fdaf.Problem:
    """Return the problem, or raise Flagged. A link that was too weak to be heard counts as zero."""
    fit, antennas = found.hardware.fit, found.antennas
    estimates: dict[tuple[str, str], Estimate] = {
        (sender, receiver): Estimate(
            np.zeros((antennas[receiver], antennas[sender]), complex), settings.sounding.pilot_symbols
        )
        for sender in SENDERS
        for receiver in settings.node_names[1:]
    }
    estimates |= {ends: Estimate(sounded.H, sounded.pilots) for ends, sounded in found.channels.items()}
    try:
        return build_problem(
            estimates,
            dict(zip(fit.names, fit.values, strict=True)),
            {sender: found.radios[sender].power_limit for sender in SENDERS},
            settings.node_names[2:],
            settings.streams_for(antennas),
            _chain_limits(found, settings),
        )
    except fdaf.ProblemError as error:
        raise Flagged(Flag.INFEASIBLE, str(error)) from None


def _chain_limits(found: Survey, settings: Settings) -> dict[str, float]:
    fit, relay, saturation = found.hardware.fit, found.radios["relay"], settings.design.saturation
    limits = {}
    for side, full_scale, limit_dbfs, papr_db in (
        ("tx", relay.tx_full_scale, saturation.tx_limit_dbfs, saturation.tx_papr_db),
        ("rx", relay.rx_full_scale, saturation.rx_limit_dbfs, saturation.rx_papr_db),
    ):
        if limit_dbfs is not None:
            limits[f"{side}_chain_limit"] = full_scale * 10 ** (limit_dbfs / 10)
            limits[f"{side}_papr"] = 10 ** (papr_db / 10)
    noise_peak = fit.value("noise.relay") * (1 + fit.value("beta.relay")) * limits.get("rx_papr", 0)
    if limits.get("rx_chain_limit", np.inf) <= 1.01 * noise_peak:
        raise Flagged(
            Flag.INFEASIBLE,
            f"the relay's noise alone peaks at {decibels(noise_peak / relay.rx_full_scale):.1f} dBFS, which leaves "
            "no room for a signal; raise design.saturation.rx_limit_dbfs well above that",
        )
    return limits
