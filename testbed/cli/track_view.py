"""What `testbed track` shows while it runs: a live view on a terminal, and plain lines elsewhere."""

import logging
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from fdaf.estimation.hardware import decibels
from fdaf.words import counted
from testbed.cli import display
from testbed.records.trial import Result, Trial

log = logging.getLogger(__name__)
BARS = "▁▂▃▄▅▆▇█"
HISTORY = 60


class _View:
    def __init__(self) -> None:
        self._history: deque[tuple[float | None, bool]] = deque(maxlen=HISTORY)
        self._design_id, self._designs = "", 0

    def add(self, trial: Trial) -> str:
        """Take a step, and return its line."""
        result = trial.results[0]
        fresh = result.design_id not in ("", self._design_id)
        if fresh:
            self._design_id, self._designs = result.design_id, self._designs + 1
        self._history.append((decibels(result.measured.mse) if result.measured else None, fresh))
        note = f"; new design {result.design_id}" if fresh else f": {result.reason}" if result.flag else ""
        return f"step {trial.number}: {display.result_line(result)}{note}"

    def picture(self, trial: Trial, line: str) -> Group:
        footer = f"{counted(self._designs, 'design')} so far, marked ^. Ctrl-C mutes the nodes and ends."
        return Group(_nodes(trial), Text(), Text(line), self._bars(), Text(footer, "dim"))

    def _bars(self) -> Text:
        levels = [level for level, _ in self._history if level is not None]
        low, high = min(levels, default=0.0), max(levels, default=0.0)
        step = max(high - low, 1.0) / (len(BARS) - 1)
        bars = "".join("x" if db is None else BARS[round((db - low) / step)] for db, _ in self._history)
        marks = "".join("^" if fresh else " " for _, fresh in self._history)
        return Text(f"MSE {bars} {low:.1f} to {high:.1f} dB\n    {marks}")


def _nodes(trial: Trial) -> Table:
    rows = []
    for index, (name, radio) in enumerate(trial.radios.items()):
        rows.append(
            (
                name,
                f"{radio.tuning.tx_gain_db:g} dB" if index < 2 else "-",
                f"{radio.tuning.rx_gain_db:g} dB" if index else "-",
                f"{radio.tuning.frequency_hz / 1e6:.4f}",
                _activity(trial, trial.results[0], index),
            )
        )
    return display.table(("Node", "TX gain", "RX gain", "MHz", "Now"), rows)


def _activity(trial: Trial, result: Result, index: int) -> str:
    assert result.measured
    if index == 0:
        return "sending"
    if index > 1:
        return f"MSE {result.measured.mse_per_user[index - 2]:.4g}"
    relay, measured = trial.radios["relay"], result.measured
    sent = decibels(max(measured.tx_chain_power) / relay.tx_full_scale)
    return f"out {sent:.1f}, in {decibels(max(measured.rx_chain_power) / relay.rx_full_scale):.1f} dBFS"


@contextmanager
def tracking_view() -> Iterator[Callable[[Trial], None]]:
    """Yield a function to call with each step."""
    errors, view = display.console(stderr=True), _View()
    if not errors.is_terminal:
        yield lambda trial: log.info("%s", view.add(trial))
        return
    with Live(Text("Setting levels and sounding…"), console=errors, auto_refresh=False) as live:
        live.refresh()
        yield lambda trial: live.update(view.picture(trial, view.add(trial)), refresh=True)
