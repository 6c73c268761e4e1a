"""The leased nodes as one instrument: checked before anything transmits, and patient with a bad capture."""

import logging
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, Protocol, TypeVar

import numpy as np

from testbed.controller.ramp import short_ramp
from testbed.errors import InputError, TestbedError
from testbed.files.codec import recast
from testbed.net import messages
from testbed.net.client import Client, NodeLost, NodeRefused, raised
from testbed.radios.guard import Guard, lo_offset_of
from testbed.records.captures import Event
from testbed.settings import Settings
from testbed.settings.root import SENDERS

log = logging.getLogger(__name__)
T = TypeVar("T")
REPEATED = ("no_frame", "gap", "clipped")
REJOINS = 5  # in one trial
GAIN_SLACK_DB = 1.0  # the lowest setting, -90 dB, stands for the least gain of a Pluto or a B210


class Flagged(TestbedError):
    """A step that cannot give a number. The run goes on. `flag` is the word for it in the results."""

    def __init__(self, flag: str, reason: str) -> None:
        super().__init__(reason)
        self.flag = flag


class Surroundings(Protocol):
    """What lies around the nodes. It is told of the experiment's progress, and tells nothing back."""

    def begin_trial(self, trial: int, seed: int) -> None:
        """A simulated air draws its channels."""

    def sounded(self) -> None:
        """A simulated air starts its fault."""

    def check(self) -> None:
        """Raise TestbedError if a node is gone for good."""


class Bench:
    """Takes the leases, and refuses settings that these nodes cannot follow."""

    def __init__(self, client: Client, settings: Settings, surroundings: Surroundings) -> None:
        self.client, self.settings, self.surroundings = client, settings, surroundings
        self.nodes = self._acquire(settings.network.timeout_s)
        self.receivers = settings.node_names[1:]
        self.destinations = settings.node_names[2:]
        self.antennas: dict[str, int] = {name: node.radio["antennas"] for name, node in self.nodes.items()}
        for name, node in self.nodes.items():
            self._check_node(name, node)
        self.tx_gains: dict[str, float] = {name: self._tx_gain(name) for name in SENDERS}
        self.tuned: dict[str, messages.Tuned] = {}
        self.retries = 0
        self._sequence = 0

    def _acquire(self, timeout_s: float) -> dict[str, messages.Description]:
        # The lease of a controller that was killed lasts a moment longer.
        patience = time.monotonic() + self.settings.network.lease_s + 0.5
        while True:
            try:
                return self.client.acquire(timeout_s)
            except NodeRefused as refusal:
                if refusal.kind != "busy" or time.monotonic() > patience:
                    raise
                time.sleep(0.2)

    def _check_node(self, name: str, node: messages.Description) -> None:
        if node.name != name:
            raise InputError(f"nodes.{name}.address: the node there is the {node.name}; correct the address")
        wanted = self.settings.node(name)
        if self.settings.backend == "sim" and node.radio["kind"] != "simulated":
            raise InputError(
                f"the {name} has a {node.radio['driver']} radio, and the backend is sim; give --backend"
            )
        if wanted.address and wanted.antennas not in (None, self.antennas[name]):
            raise InputError(
                f"nodes.{name}.antennas is {wanted.antennas}, but the node has {self.antennas[name]}"
            )
        radio_s = node.radio.get("options", {}).get("timeout_s", 0)
        if self.settings.network.timeout_s <= 2 * radio_s:
            raise InputError(
                f"network.timeout_s must be over {2 * radio_s:g} s, twice the timeout of the {name}'s radio; "
                "otherwise a stalled radio looks like a lost node"
            )
        for key, value in self.settings.radio.model_dump(exclude={"headroom_db"}).items():
            low, high = node.radio[key.replace("_hz", "_range_hz")]
            if not low <= value <= high:
                raise InputError(f"radio.{key}: the {name}'s radio takes {low:g} to {high:g}, not {value:g}")

    def _tx_gain(self, name: str) -> float:
        node, radio = self.nodes[name], self.settings.radio
        if node.not_cleared:
            raise InputError(node.not_cleared)
        gain = next(g for g in (self.settings.node(name).tx_gain_db, node.tx_gain_db, 0.0) if g is not None)
        # The node will check this too. Here it is found before the other sender has started.
        Guard(name, True, node.max_tx_gain_db, tuple(node.bands_hz), lo_offset_of(node.radio)).check(
            radio.frequency_hz, radio.sample_rate_hz, gain
        )
        if gain < (least := node.radio["tx_gain_range_db"][0]) - GAIN_SLACK_DB:
            raise InputError(
                f"nodes.{name}.tx_gain_db: the {name}'s radio goes down only to {least:g} dB, not to {gain:g};"
                " set that, and take the rest off with an attenuator"
            )
        if warning := short_ramp(node.radio, gain):
            log.warning("the %s's %s", name, warning)
        return gain

    def despite_losses(self, action: Callable[[], T]) -> T:
        """Run `action`, and start it again whenever a lost node has come back."""
        for _ in range(REJOINS):
            try:
                return action()
            except NodeLost as loss:
                self.rejoin(loss)
        return action()

    def rejoin(self, loss: NodeLost) -> None:
        """Mute all nodes, and wait for them to answer again."""
        self.client.ask(dict.fromkeys(SENDERS, messages.Mute()), timeout_s=0.3)  # the check may take a while
        self.surroundings.check()
        wait = self.settings.network.rejoin_s
        if not wait:
            raise loss
        log.warning("%s. Muting the others, and waiting up to %g s to start the trial again", loss, wait)
        for name, node in self._acquire(wait).items():
            if any(node.radio[key] != self.nodes[name].radio[key] for key in ("serial", "antennas", "kind")):
                raise TestbedError(f"the {name} came back with another radio; start a new run")

    def begin_trial(self, trial: int) -> None:
        """Start afresh. Nothing that follows depends on an earlier trial."""
        self.prepare(trial)
        self.surroundings.begin_trial(trial, self.settings.seed)

    def prepare(self, trial: int) -> None:
        """Make every node forget what it has learnt, and take the settings."""
        settings, sync = self.settings, self.settings.sync
        self.client.tapes.clear()
        self.retries, self.tuned = 0, {}
        self._sequence = int(np.random.default_rng([settings.seed, trial]).integers(1 << 48))
        prepare = messages.Prepare(
            frame_symbols=settings.waveform.frame_symbols,
            backoff_db=settings.waveform.backoff_db,
            modulation=settings.waveform.payload,
            sync=messages.Sync(settings.widest_offset, **sync.model_dump(exclude={"max_offset_ppm"})),
            record=settings.measurement.save_captures,
            **{key: value for key, value in settings.canceller.model_dump().items() if value != "auto"},
        )
        self.ask(dict.fromkeys(self.nodes, prepare))

    def ask(
        self, requests: Mapping[str, messages.Request[T]], may_miss: Collection[str] = ()
    ) -> dict[str, T]:
        """Return each node's reply, asking again after a bad capture; or raise Flagged.

        may_miss: nodes that are left out of the result if they find no frame.
        """
        replies: dict[str, Any] = {}
        heard: dict[str, NodeRefused] = {}  # a gap can hide a frame, so a link that showed one is not absent
        for attempt in range(self.settings.measurement.retries + 1):
            answers = self.client.ask(requests)
            faults = {
                name: answer
                for name, answer in answers.items()
                if isinstance(answer, NodeRefused) and answer.kind in (*REPEATED, "runaway")
            }
            good = raised({name: answer for name, answer in answers.items() if name not in faults})
            replies |= good
            self.retries += attempt * len(good)
            requests = {name: requests[name] for name in faults}
            heard |= {name: fault for name, fault in faults.items() if fault.kind != "no_frame"}
            if not faults or any(fault.kind == "runaway" for fault in faults.values()):
                break
        for name in faults:
            fault = heard.get(name, faults[name])
            if not (name in may_miss and fault.kind == "no_frame"):
                raise Flagged(fault.kind, str(fault))
        return {name: replies[name] for name in self.nodes if name in replies}

    def tune(self, tunings: Mapping[str, messages.Tuning]) -> None:
        self.tuned |= self.ask({name: messages.Tune(tuning) for name, tuning in tunings.items()})

    def mute(self, names: Iterable[str] = SENDERS) -> None:
        self.ask(dict.fromkeys(names, messages.Mute()))

    def tapes(self) -> dict[str, list[Event]]:
        """Return what the radios have answered in this trial, if it is being recorded."""
        return recast(dict(self.client.tapes), dict[str, list[Event]])

    def next_sequence(self) -> int:
        self._sequence += 1
        return self._sequence

    def send_probe(
        self,
        sender: messages.Sender,
        *,
        share: float = 1.0,
        antenna: int | None = None,
        pilot_symbols: int = 0,
    ) -> messages.Probe:
        """Put a new test frame on the air, at this share of the sender's power limit."""
        probe = messages.Probe(
            sender=sender,
            sequence=self.next_sequence(),
            antennas=self.antennas[sender],
            power=share * self.tuned[sender].power_limit,
            frame_symbols=self.settings.waveform.frame_symbols,
            modulation=self.settings.waveform.payload,
            antenna=antenna,
            pilot_symbols=pilot_symbols,
        )
        self.ask({sender: messages.SendProbe(probe)})
        return probe
