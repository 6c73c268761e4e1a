"""The simulator's channel draws, packed so that another process or machine can work on one."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from fdaf.estimation.problem import Estimate, build_problem
from fdaf.problem import Problem
from sim_backend.air import Air
from sim_backend.channels import draw_paths
from sim_backend.world import RX_FULL_SCALE_DBM, TX_FULL_SCALE_DBM, World, linear
from testbed.backend.simulated import make_world, simulated_radio
from testbed.errors import InputError
from testbed.settings import Settings
from testbed.settings.root import SENDERS


@dataclass(frozen=True)
class Draw:
    """One trial's world. It needs no file."""

    world: World
    trial: int

    def air(self) -> Air:
        """Return an air for this trial alone."""
        return Air(self.world)

    def problem(self, settings: Settings) -> Problem:
        """Return the problem for the model alone.

        The drawn channels stand for the estimates, with the error that the pilots would leave; κ, β and the
        noise are known exactly.
        """
        world, air, users = self.world, self.air(), settings.node_names[2:]
        paths, hardware, full_scale = draw_paths(world, self.trial), {}, {}
        for sender in SENDERS:
            gain = simulated_radio(air, sender, settings.node(sender))[1].tx_gain_db
            full_scale[sender] = linear(TX_FULL_SCALE_DBM) * linear(gain)
            hardware[f"kappa.{sender}"] = world.kappa(sender)
        for receiver in ("relay", *users):
            hardware |= {
                f"beta.{receiver}": world.beta(receiver),
                f"noise.{receiver}": linear(world.noise_dbm),
            }
        return build_problem(
            {
                ends: Estimate(path.main.astype(complex), settings.sounding.pilot_symbols)
                for ends, path in paths.items()
            },
            hardware,
            {sender: power / linear(settings.waveform.backoff_db) for sender, power in full_scale.items()},
            users,
            settings.streams_for(world.antennas),
            _chain_limits(settings, full_scale["relay"]),
        )


def draws(settings: Settings, trials: Iterable[int]) -> Iterator[Draw]:
    """Yield the trials' draws. They are those of `testbed run` with the same seed."""
    world = make_world(settings)
    for trial in trials:
        own = [world.channels[trial % len(world.channels)]] if world.channels else []
        yield Draw(replace(world, channels=own), trial)


def _chain_limits(settings: Settings, tx_full_scale: float) -> dict[str, Any]:
    saturation, gain = settings.design.saturation, settings.node("relay").rx_gain_db
    limits = {"tx_papr": linear(saturation.tx_papr_db), "rx_papr": linear(saturation.rx_papr_db)}
    if saturation.tx_limit_dbfs is not None:
        limits["tx_chain_limit"] = tx_full_scale * linear(saturation.tx_limit_dbfs)
    if saturation.rx_limit_dbfs is not None:
        if gain == "auto":
            raise InputError(
                "design.saturation.rx_limit_dbfs: the model alone sets no gains; give nodes.relay.rx_gain_db"
            )
        limits["rx_chain_limit"] = linear(RX_FULL_SCALE_DBM - gain + saturation.rx_limit_dbfs)
    return limits
