"""Fills a template. Every value is escaped, so a user's text stays text."""

import base64
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jinja2

from fdaf.methods import STARTS
from testbed.records.trial import REMEDIES
from testbed.report import chart
from testbed.settings import Settings
from testbed.sweep.axes import as_text

MAX_ROWS = 300
MODEL_ALONE = "predicted by the model alone"
BUDGET = {
    "noise_r": ("Noise at the relay", "more source power, or less loss from source to relay"),
    "noise_d": ("Noise at the destination", "more relay power, or less loss from relay to destination"),
    "direct_link": ("Direct link", "more isolation between source and destination"),
    "estimation_error": ("Estimation error", "more sounding.pilot_symbols"),
    "kappa_s": ("κ of the source", "a more linear source transmitter, or more waveform.backoff_db"),
    "kappa_r": ("κ of the relay", "more isolation in the relay, or a more linear transmitter there"),
    "beta_r": ("β of the relay", "more isolation in the relay, or a better receiver there"),
    "beta_d": ("β of the destination", "a better receiver at the destination"),
    "equalizer_bias": ("Equaliser bias", "fewer design.streams; it also falls with the other parts"),
    "multipath": ("Multipath inside a sub-band", "raise waveform.subbands, or set it to auto"),
    "ageing": ("Ageing of the sounding", "less movement in the room, or less time from sounding to scoring"),
    "tx_floor": (
        "Transmit floor of the relay",
        "less nodes.relay.tx_gain_db, or more isolation in the relay",
    ),
}
"""Each part of the predicted MSE: its name, and what lowers it."""


def render(template: str, **values: Any) -> str:
    """Return the page."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("testbed.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "text": as_text}
    environment.globals |= {
        "BUDGET": BUDGET,
        "REMEDIES": REMEDIES,
        "COLOURS": chart.COLOURS,
        "MAX_ROWS": MAX_ROWS,
        "STARTS": STARTS,
    }
    return environment.get_template(template).render(values)


def picture(panels: Sequence[chart.Panel], stamp: str, **layout: Any) -> str | None:
    """Return a chart as the source of an <img>, or None if there is nothing to draw."""
    if not panels:
        return None
    return (
        "data:image/svg+xml;base64," + base64.b64encode(chart.draw(panels, stamp, "svg", **layout)).decode()
    )


def origin(simulated: bool, emulated: bool) -> str:
    """Return where a measurement's samples came from."""
    kinds = ["simulated"] * simulated + ["emulated"] * emulated
    return f"{' and '.join(kinds) or 'real'} radios"


def setting_rows(settings: Mapping[str, Any]) -> list[tuple[str, Any, bool]]:
    """Return each setting's key, its value, and whether that differs from the default."""
    nodes: dict[str, Any] = {name: {} for name in settings.get("nodes", ())}
    defaults = dict(_flat(Settings(nodes=nodes).model_dump(mode="json")))
    return [(key, value, value != defaults.get(key)) for key, value in _flat(settings) if key != "notes"]


def _flat(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _number(value: float | None, form: str = "#.4g") -> str:
    if value is None:
        return "–"
    return format(value, form).replace("-", "−") if math.isfinite(value) else "∞"
