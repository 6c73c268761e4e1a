"""Progress and tables for people. Where standard error is not a terminal, progress is plain lines."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table

from fdaf.words import counted

if TYPE_CHECKING:
    from fdaf.estimation.hardware import Hardware, Level
    from testbed.records.room import RoomSummary
    from testbed.records.trial import RadioState, Result, Trial

log = logging.getLogger(__name__)
NOTABLE_MULTIPATH = 0.1  # of the predicted MSE


def console(*, stderr: bool = False) -> Console:
    """Return a console on which text is only text, and lines in a file are not folded."""
    plain = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not plain.is_terminal:
        plain.width = 160
    return plain


@contextmanager
def progress(total: int, done: int = 0) -> Iterator[Callable[[str], None]]:
    """Yield a function to call with a line of text after each finished step."""
    errors = console(stderr=True)
    if not errors.is_terminal:
        yield lambda text: log.info("%s", text)
        return
    columns = (
        BarColumn(bar_width=20),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        TextColumn("{task.description}", markup=False),
    )
    with Progress(*columns, console=errors, transient=True) as bar:
        task = bar.add_task("", total=total, completed=done)
        yield lambda text: bar.update(task, advance=1, description=text)


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    """Return a table whose first column is aligned left, and the others right."""
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for number, heading in enumerate(headings):
        grid.add_column(heading, justify="right" if number else "left", overflow="fold")
    for row in rows:
        grid.add_row(*row)
    return grid


def number(value: float | None, form: str = ".4g") -> str:
    """Return a figure, or a dash where there is none."""
    return "-" if value is None else format(value, form)


def result_line(result: "Result") -> str:
    """Return one method's result in a few words."""
    cause = f", {result.diagnosis.cause}" if result.diagnosis else ""
    if result.measured is None or result.predicted is None:
        return f"{result.method} flagged ({result.flag}{cause})"
    return f"{result.method} {result.measured.mse:.4g} (predicted {result.predicted.mse:.4g}{cause})"


def summary_table(summary: Mapping[str, Mapping[str, Any]]) -> Table:
    """Return the means of each method."""
    return table(
        ("Method", "Measured MSE", "Predicted", "95 % interval", "Inside", "Rate (predicted)"),
        (
            (
                method,
                number(own["mse_measured"]),
                number(own["mse_predicted"]),
                f"{number(own['mse_predicted_low'])} to {number(own['mse_predicted_high'])}",
                f"{own['in_interval']}/{own['trials']}",
                f"{number(own['rate_measured'], '.2f')} ({number(own['rate_predicted'], '.2f')})",
            )
            for method, own in summary.items()
        ),
    )


def bit_error_rate(row: Mapping[str, Any]) -> str:
    """Return the measured bit error rate, or its bound."""
    return ("< " if row["ber_kind"] == "upper_bound" else "") + number(row["ber_measured"], ".3g")


def bits_table(summary: Mapping[str, Mapping[str, Any]]) -> Table:
    """Return each method's bit errors."""
    return table(
        ("Method", "Measured BER", "Predicted", "Block error rate", "Goodput [bit/s]"),
        (
            (
                method,
                bit_error_rate(own),
                number(own["ber_predicted"], ".3g"),
                number(own["bler"], ".3g"),
                number(own["goodput_bps"], ",.0f"),
            )
            for method, own in summary.items()
        ),
    )


def outage_lines(summary: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Return a line for each method whose mean above leaves out failures of its own."""
    return [
        f"With its {counted(own['outages'], 'outage')} counted as silence, "
        f"the MSE of {method} is {number(own['mse_with_outages'])}."
        for method, own in summary.items()
        if own["outages"]
    ]


def room_lines(room: "RoomSummary", summary: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Return what moved and what bursts there were; nothing for a still and silent room."""
    lines = room.sentences()
    if room.moving:
        tracked = ", ".join(f"{method} {number(own['mse_tracked'])}" for method, own in summary.items())
        lines.append(f"With an equaliser that follows the pilots, the MSE is: {tracked}.")
    return lines


def trouble_lines(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return a line for each kind of flag and diagnosis, and for designs that had to be scaled down."""
    from testbed.records.trial import REMEDIES

    scaled = Counter(row["method"] for row in rows if row["scaled"])
    reasons = {(row["method"], f"flagged {row['flag']}"): row["reason"] for row in rows if row["flag"]}
    counts = Counter(
        (row["method"], f"flagged {row['flag']}" if row["flag"] else "outside the interval", row["diagnosis"])
        for row in rows
        if not row["in_interval"]
    )
    return [
        f"{method}: {count} {what}"
        + (f" ({cause}: {REMEDIES[cause]})" if cause in REMEDIES else f" ({cause})" if cause else "")
        + (f". The last: {reasons[method, what]}" if (method, what) in reasons else "")
        for (method, what, cause), count in counts.items()
    ] + [f"{method}: {count} scaled down to the limits" for method, count in scaled.items()]


def subbands_line(trial: "Trial") -> str:
    """Return how the band was cut, and what to do if that was too coarse; nothing for flat links on one sub-band."""
    budgets = [result.budget for result in trial.results if result.budget]
    share = max((parts.get("multipath", 0.0) / sum(parts.values()) for parts in budgets), default=0.0)
    if trial.subbands is None or (trial.subbands.count == 1 and share <= NOTABLE_MULTIPATH):
        return ""
    line = f"{counted(trial.subbands.count, 'sub-band')}: {trial.subbands.reason}."
    if share > NOTABLE_MULTIPATH:
        line += f" Multipath inside a sub-band makes {100 * share:.0f} % of the predicted MSE; raise waveform.subbands."
    return line


def _level(level: "Level", unit: str) -> str:
    if level.kind == "upper_bound":
        return f"below {level.db:.1f} {unit}"
    if level.kind == "assumed_split":
        return f"{level.db:.1f} {unit} (assumed split)"
    return f"{level.db:.2f} {unit} ({level.low_db:.2f} to {level.high_db:.2f})"


def show_hardware(out: Console, hardware: "Hardware", radios: Mapping[str, "RadioState"]) -> None:
    """Print the fitted coefficients, each link's EVM, and the fit's notes."""
    fitted = []
    for name, level in hardware.levels.items():
        kind, node = name.split(".")
        fitted.append(
            (
                f"{'transmit floor' if kind == 'floor' else kind}, {node}",
                _level(level, radios[node].rx_unit if kind == "noise" else "dB"),
            )
        )
    shared = any(link.shared for link in hardware.links)
    links = (
        (
            f"{link.sender} to {link.receiver}",
            f"{link.evm_percent:.2f} %",
            f"{link.evm_db:.1f} dB",
            _level(link.distortion, "dB"),
            *([_level(link.shared, "dB") if link.shared else ""] if shared else []),
        )
        for link in hardware.links
    )
    out.print(table(("Fitted", "Value (95 % interval)"), fitted), "", sep="\n")
    sums = ("All distortion", "phi + psi") if shared else ("kappa + beta",)
    out.print(table(("Link", "EVM", "", *sums), links), "", sep="\n")
    for note in hardware.notes:
        out.print(note)
