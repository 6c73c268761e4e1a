"""Holds work that is resumed to the ceilings and bands of today's settings files, and not only to those it stored."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, Self

from testbed.errors import InputError
from testbed.radios.guard import Guard
from testbed.settings import Settings, settings_from
from testbed.settings.drivers import unit_of
from testbed.settings.lab import NodeSettings
from testbed.settings.load import default_file, read_tree
from testbed.settings.root import SENDERS


@dataclass(frozen=True)
class Limits:
    """files: the nodes' settings in each file that applies today."""

    files: Mapping[str, Mapping[str, NodeSettings]]

    @classmethod
    def today(
        cls,
        stored: Mapping[str, Any],
        began_with: str | None,
        config: Path | None = None,
        changes: Mapping[str, Any] | None = None,
    ) -> Self:
        """Read `config`; or without one, both the default file and the one that the work began with.

        stored: the work's settings as its folder holds them. changes: as typed on top of those files.
        """
        if stored["backend"] == "sim":
            return cls({})
        _nodes_in("the settings that this folder began with", stored, {})
        first = Path(began_with) if began_with and Path(began_with).exists() else None
        paths = [config] if config else filter(None, (default_file(), first))
        trees = {str(path): read_tree(path) for path in paths} or {"the settings given now": {}}
        return cls({name: _nodes_in(name, tree, changes or {}) for name, tree in trees.items()})

    def changes_to(self, settings: Settings) -> dict[str, Any]:
        """Return {dotted key: value} that gives the nodes these limits too; or raise InputError if they forbid it."""
        changes: dict[str, Any] = {}
        for name in SENDERS:
            node = settings.node(name)
            # The gain is pinned, or it would follow a lower ceiling. A node on another host suggests its own.
            gain_db = node.max_tx_gain_db if node.tx_gain_db is None and not node.address else node.tx_gain_db
            for file, nodes in self.files.items():
                for today in _entries_for(name, node, nodes):
                    try:
                        node = _within(node, today, name, settings, gain_db)
                    except InputError as error:
                        raise InputError(
                            f"{file} no longer allows what this folder would transmit: "
                            f"{str(error).partition(';')[0]}. Start anew within today's limits; or if that file is "
                            "for another lab, name this lab's with --config"
                        ) from None
                    limits = {
                        "tx_gain_db": gain_db,
                        "max_tx_gain_db": node.max_tx_gain_db,
                        "bands_hz": node.bands_hz,
                    }
                    changes[f"nodes.{name}"] = limits
        return changes


def _nodes_in(source: str, tree: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, NodeSettings]:
    own = {key: value for key, value in changes.items() if key.partition(".")[0] == "nodes"}
    try:
        return settings_from({"nodes": tree.get("nodes")}, own).nodes
    except InputError as error:
        raise InputError(f"the transmit limits in {source} cannot be used: {error}") from None


def _entries_for(name: str, node: NodeSettings, nodes: Mapping[str, NodeSettings]) -> list[NodeSettings]:
    """Return the entries for the same radio, whatever its role is now.

    Where there is none, the entry of the same role applies, since one radio can have several addresses.
    """
    same = [other for other in nodes.values() if _places(other) & _places(node)]
    return same or [
        other for other in [nodes.get(name)] if other and (other.bands_hz or other.max_tx_gain_db is not None)
    ]


def _places(node: NodeSettings) -> set[str]:
    try:
        unit = node.uri and unit_of("soapy" if "=" in node.uri else "pluto", node.uri)
    except (ValueError, KeyError, StopIteration):  # an address that would open no radio
        unit = None
    return set(filter(None, (unit, node.address)))


def _within(
    node: NodeSettings, today: NodeSettings, name: str, settings: Settings, gain_db: float | None
) -> NodeSettings:
    """Return the node with the tighter of each limit. A remote node's own gain is checked when it answers."""
    # A node on another host has limits of its own, so the controller's file need not state any.
    may_omit = bool(today.address) or node.driver == "sim"
    guard = Guard(name, may_omit, today.max_tx_gain_db, today.bands_hz, Guard.of(name, node).lo_offset_hz)
    guard.check(
        settings.radio.frequency_hz, settings.radio.sample_rate_hz, -200 if gain_db is None else gain_db
    )
    ceilings = [limit for limit in (node.max_tx_gain_db, today.max_tx_gain_db) if limit is not None]
    overlaps = ((max(a[0], b[0]), min(a[1], b[1])) for a, b in product(node.bands_hz, today.bands_hz))
    bands = tuple(band for band in overlaps if band[0] < band[1]) or node.bands_hz or today.bands_hz
    return node.model_copy(update={"max_tx_gain_db": min(ceilings, default=None), "bands_hz": bands})
