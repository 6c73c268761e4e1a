"""Assembles a run's lab again, with each radio replaced by what it answered at the time."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from testbed.backend.hosting import node_in_thread
from testbed.controller.bench import Bench
from testbed.files.codec import recast
from testbed.net.client import Client
from testbed.net.messages import Event
from testbed.nodes.tape import ReplayedRadio
from testbed.records.captures import read_tapes
from testbed.records.info import RunInfo
from testbed.settings import settings_from
from testbed.settings.lab import NodeSettings

ANY_BAND = [(1, 1e12)]  # nothing is transmitted


class _Tapes:
    """The surroundings of a replayed bench."""

    def __init__(self, folder: Path, radios: Mapping[str, ReplayedRadio]) -> None:
        self._folder, self._radios = folder, radios

    def begin_trial(self, trial: int, seed: int) -> None:
        tapes = read_tapes(self._folder / "captures", trial)
        for name, radio in self._radios.items():
            radio.load(recast(tapes.get(name, []), list[Event]))

    def sounded(self) -> None:
        """Whatever happened next is on the tapes."""

    def now(self) -> float:
        """The tapes have no times."""
        return 0.0

    def pause(self, seconds: float) -> None:
        """Nothing moves meanwhile."""

    def check(self) -> None:
        """The nodes are threads of this process."""


@contextmanager
def replayed_bench(folder: Path, info: RunInfo) -> Iterator[Bench]:
    """Yield the same nodes as in a lab, on loopback. No radio is opened, and no stored address is used."""
    settings = settings_from(info.settings, {"network": None, "measurement.save_captures": False})
    radios = {name: ReplayedRadio(info.radios[name]) for name in settings.node_names}
    with ExitStack() as stack:
        addresses = {}
        for name, radio in radios.items():
            limits = {key: value for key, value in info.nodes[name].items() if key != "version"}
            node = NodeSettings.model_validate(limits | {"bands_hz": ANY_BAND})
            addresses[name] = stack.enter_context(node_in_thread(name, radio, node, settings.network))
        yield Bench(
            stack.enter_context(Client(addresses, settings.network)), settings, _Tapes(folder, radios)
        )
