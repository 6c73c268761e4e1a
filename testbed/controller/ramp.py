"""The steps in which the transmit gains rise to their setting."""

RAMP_STEP_DB = 10
RAMP_DB = range(-30, 1, RAMP_STEP_DB)


def ramp_db(least_db: float, gain_db: float) -> list[float]:
    """Return the gain that a radio with this least gain gives at each step."""
    return [max(gain_db + below_db, least_db) for below_db in RAMP_DB]


def short_ramp(least_db: float, gain_db: float) -> str | None:
    """Return a warning if the radio's gain does not go down as far as the first step."""
    first_db = ramp_db(least_db, gain_db)[0]
    if first_db <= gain_db + RAMP_DB[0]:
        return None
    return (
        f"transmit gain goes down only to {first_db:g} dB, so the ramp starts {max(0, gain_db - first_db):g} dB below"
        f" tx_gain_db and not {-RAMP_DB[0]}; make sure that attenuators protect every receiver from that first step"
    )
