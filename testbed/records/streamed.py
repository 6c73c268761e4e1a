"""What a run in streams says of them, in words."""

from collections.abc import Sequence
from statistics import median

from fdaf.methods import FOLLOWED
from testbed.records.table import Row


def stream_sentences(rows: Sequence[Row]) -> list[str]:
    """Return none for a run in blocks."""
    measured = [row for row in rows if row["frames_lost"] is not None and row["age_s"] is not None]
    if not measured:
        return []
    delays = [row["relay_delay_s"] for row in measured if row["relay_delay_s"]]
    delay = f", and the relay held each symbol for {1e3 * median(delays):.1f} ms" if delays else ""
    lost = sum(row["frames_lost"] or 0 for row in rows)
    found = [
        f"The nodes streamed. A design was scored {1e3 * median(row['age_s'] for row in measured):.0f} ms after its "
        f"sounding (median){delay}. Frames lost in gaps, and never scored: {lost}."
    ]
    if followed := dict.fromkeys(row["method"] for row in rows if row["solver_start"] == FOLLOWED):
        found.append(
            f"For {', '.join(followed)} the whole method made a first design, and a few rounds on the reduced form "
            "fitted it to each new sounding. design.follow_rounds: 0 runs the whole method every time."
        )
    return found
