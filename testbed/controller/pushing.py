"""Cuts a design into the nodes' parts, and joins their replies into frames."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fdaf.arrays import band_mean, blocks, dagger, row_power
from fdaf.dsp.symbols import Sender, pilot_precoder
from fdaf.estimation.channel import received_covariance
from fdaf.model import effective_channel, equalizer, evaluate
from fdaf.problem import Problem
from fdaf.result import Design
from testbed.controller.bench import Bench
from testbed.controller.layout import Layout
from testbed.controller.scoring import Frames
from testbed.errors import TestbedError
from testbed.net import messages
from testbed.net.client import NodeRefused
from testbed.records.trial import Flag, Flagged


@dataclass(frozen=True)
class Step:
    """One frame's way: the replies of the nodes that have sent and received it.

    time_s: the middle of the destinations' capture.
    """

    sent: dict[str, messages.Sent]
    received: dict[str, messages.Received]
    time_s: float


def id_of(design: Design) -> str:
    return hashlib.sha256(
        b"".join(matrix.tobytes() for matrix in (design.F, design.G, design.C))
    ).hexdigest()[:12]


def stages_of(design: Design, layout: Layout, follow_terms: int = 0) -> dict[str, messages.Stage]:
    """Return the part of each node that takes part."""
    design_id, pilots = id_of(design), pilot_precoder(design.F @ dagger(design.F))
    stages = {"source": messages.Stage(design_id, design.F, sends=pilots, scheme=design.scheme)}
    last: Sender = "source"
    if not design.no_relay:
        relayed = pilot_precoder(design.evaluation.relay_covariance)
        stages["relay"] = messages.Stage(
            design_id, design.G, sends=relayed, hears=pilots, follow_terms=follow_terms, scheme=design.scheme
        )
        last, pilots = "relay", relayed
    rows = blocks([layout.antennas[name] for name in layout.destinations])
    columns = blocks([design.C.shape[-1] // len(rows)] * len(rows))
    for name, antennas, streams in zip(layout.destinations, rows, columns, strict=True):
        stages[name] = messages.Stage(
            design_id, design.C[..., antennas, streams], hears=pilots, sender=last, scheme=design.scheme
        )
    return stages


@contextmanager
def refusal_flagged() -> Iterator[None]:
    """Flag a design that a node will not stage."""
    try:
        yield
    except NodeRefused as refusal:
        if refusal.kind != "refused":
            raise
        raise Flagged(Flag.INVALID_DESIGN, str(refusal)) from None


def check_design(parts: Mapping[str, messages.Sent | messages.Received], design_id: str) -> None:
    """Raise TestbedError if a node has used another design for its part of a frame."""
    for name, part in parts.items():
        if part.design_id != design_id:
            raise TestbedError(f"the {name} used design {part.design_id} in place of {design_id}")


def pilot_share(stages: Mapping[str, messages.Stage], sent: Mapping[str, messages.Sent]) -> float:
    """Return the power of the pilots that the destinations hear, over that staged. The relay's follow its payload."""
    if "relay" not in sent or (pilots := stages["relay"].sends) is None:
        return 1.0
    return float(sent["relay"].chain_power.sum()) / (float(band_mean(row_power(pilots), 1).sum()) or np.inf)


def frames_of(steps: Sequence[Step], bench: Bench, design: Design, period: int) -> Frames:
    """Return the steps' symbols side by side, with the users' rows stacked. period: the samples of one slot."""
    users = bench.layout.destinations

    def joined(field: str) -> np.ndarray:
        return np.block([[getattr(one.received[name], field) for one in steps] for name in users])

    def relay_chains(side: str) -> tuple[float, ...]:
        if design.no_relay:
            return ()
        return tuple(np.mean([getattr(one, side)["relay"].chain_power for one in steps], axis=0).tolist())

    def changes(one: Step) -> dict[str, Any]:
        last_hop = np.concatenate([one.received[name].change for name in users], axis=-2)
        return {"sd": last_hop} if design.no_relay else {"sr": one.received["relay"].change, "rd": last_hop}

    return Frames(
        np.concatenate([one.sent["source"].symbols for one in steps], axis=-1),
        joined("symbols"),
        joined("estimates"),
        relay_chains("sent"),
        relay_chains("received"),
        steps[0].time_s,
        tuple(map(changes, steps)),
        len(steps) * design.scheme.slots * period,
        None if design.no_relay else steps[0].received["relay"].cancellation,
    )


def trained_on(frames: Frames, problem: Problem, design: Design) -> Design:
    """Return the design with RxOpt's C, from the covariance that the destinations have measured."""
    received = received_covariance(frames.y, frames.s, effective_channel(problem, design.F, design.G))
    C = equalizer(problem, design.F, design.G, received)
    return replace(design, C=C, evaluation=evaluate(problem, design.F, design.G, C))
