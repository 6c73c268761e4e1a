"""What `testbed monitor` shows: a live view on a terminal, and a line for each reading elsewhere."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from rich.console import Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from testbed.cli import display
from testbed.monitor.reading import Reading
from testbed.net.messages import SpectrumSnapshot

log = logging.getLogger(__name__)
BLOCKS = " ▁▂▃▄▅▆▇█"
TOP_DBFS, BOTTOM_DBFS = -20, -100
LABEL = 5  # columns


def spectrum_text(name: str, snapshot: SpectrumSnapshot, width: int, height: int) -> Text:
    """Return the mean as bars, and the peak as dots where it lies well above them."""
    count = min(width - LABEL, len(snapshot.mean_dbfs))
    mean, peak = (
        np.array([part.max() for part in np.array_split(np.array(bins), count)])
        for bins in (snapshot.mean_dbfs, snapshot.peak_dbfs)
    )
    row_db = (TOP_DBFS - BOTTOM_DBFS) / height
    text = Text(f"{'dBFS':<{LABEL}}{name}\n", no_wrap=True)
    for row in range(height):
        floor = TOP_DBFS - (row + 1) * row_db
        text.append(f"{floor + row_db:>{LABEL - 1}.0f} ", "dim")
        for level, highest in zip(mean, peak, strict=True):
            eighths = int(np.clip(round(8 * (level - floor) / row_db), 0, 8))
            if not eighths and floor <= highest < floor + row_db and highest > level + 6:
                text.append("·", "yellow")
            else:
                text.append(BLOCKS[eighths], "cyan")
        text.append("\n")
    half, middle = (
        f"{snapshot.tuning.sample_rate_hz / 2e6:g}",
        f"{snapshot.tuning.frequency_hz / 1e6:.1f} MHz",
    )
    text.append(f"{'':{LABEL}}-{half}{middle:^{max(count - 2 * len(half) - 2, 0)}}+{half}", "dim")
    return text


def picture(reading: Reading, heading: str, width: int, height: int) -> RenderableType:
    """Return the view for a terminal of this size."""
    receivers = display.table(
        ("Receiver", "Gain", "Level", "Headroom", "Bursts"),
        (
            (
                name,
                f"{heard.tuning.rx_gain_db:g} dB",
                f"{heard.level_dbfs:.1f} dBFS",
                "CLIPS" if heard.clipped else f"{heard.headroom_db:.1f} dB",
                str(reading.bursts.get(name, "-")),
            )
            for name, heard in reading.heard.items()
        ),
    )
    figures, spectra = Table.grid(padding=(0, 3)), Table.grid(padding=(0, 2))
    for name, value in reading.figures():
        figures.add_row(name, Text(value, "bold"))
    heard, across = list(reading.heard.items()), max(1, min(len(reading.heard), width // 36))
    lines = -(-len(heard) // across) or 1
    room = (height - len(heard) - len(reading.figures()) - 7) // lines - 2
    rows = 8 if room >= 8 else 4 if room >= 4 else 2
    for first in range(0, len(heard), across):
        spectra.add_row(
            *(spectrum_text(*one, width // across - 2, rows) for one in heard[first : first + across])
        )
    return Group(Text(heading, "bold"), spectra, Text(), receivers, Text(), figures)


def line(reading: Reading) -> str:
    """Return a reading without its spectra."""
    receivers = (
        f"{name} {heard.level_dbfs:.1f} dBFS, {'clips' if heard.clipped else f'headroom {heard.headroom_db:.1f} dB'}, "
        f"bursts {reading.bursts.get(name, '-')}"
        for name, heard in reading.heard.items()
    )
    return "; ".join([*receivers, *(f"{name}: {value}" for name, value in reading.figures())])


@contextmanager
def monitor_view(origin: str, *, probe: bool) -> Iterator[Callable[[Reading, bool], None]]:
    """Yield a function to call with each reading, and with whether it is whole or a preview."""
    errors = display.console(stderr=True)
    heading = (
        f"{origin.capitalize()}. {'TRANSMITTING test frames' if probe else 'Listening only'}; Ctrl-C ends."
    )
    if not errors.is_terminal:
        log.info("%s", heading)
        yield lambda reading, whole: log.info("%s", line(reading)) if whole else None
        return
    with Live(Text(f"{heading} Setting levels…"), console=errors, auto_refresh=False) as live:
        live.refresh()
        yield lambda reading, _: live.update(picture(reading, heading, *errors.size), refresh=True)
