"""How many streams and sub-bands a problem can have. Nothing here needs NumPy."""

from collections.abc import Sequence

from fdaf.errors import ProblemError

MOST_SUBBANDS = 4096


def check_streams(antennas: Sequence[int], user_antennas: Sequence[int], user_streams: Sequence[int]) -> None:
    """Raise ProblemError if any array has fewer antennas than the streams that pass through it."""
    if len(user_antennas) != len(user_streams):
        raise ProblemError(
            f"user_streams: lists {len(user_streams)} users, but user_antennas lists {len(user_antennas)}"
        )
    if min(user_streams, default=0) < 1:
        raise ProblemError("streams: every user needs at least 1")
    names = ("the source", "the relay's receiver", "the relay's transmitter")
    arrays = [(name, count, sum(user_streams)) for name, count in zip(names, antennas, strict=True)]
    for user, (count, streams) in enumerate(zip(user_antennas, user_streams, strict=True)):
        arrays.append((f"user {user}" if len(user_streams) > 1 else "the destination", count, streams))
    for name, count, streams in arrays:
        if streams > count:
            raise ProblemError(
                f"streams: {streams} streams need {streams} antennas, but {name} has {count}; use fewer"
            )


def most_subbands(frame_symbols: int) -> int:
    """Return the most sub-bands into which a frame can be cut. Each needs 8 symbols, and a multiple of 4."""
    return max(
        1, min(frame_symbols & -frame_symbols, 1 << (frame_symbols.bit_length() - 2), 4 * MOST_SUBBANDS) // 4
    )


def check_subbands(subbands: int, frame_symbols: int) -> None:
    """Raise ProblemError unless a frame can be cut into this many sub-bands."""
    if subbands < 1 or subbands & (subbands - 1):
        raise ProblemError(f"a frame's sub-bands must be a power of two, not {subbands}")
    if subbands > 1 and subbands > most_subbands(frame_symbols):
        raise ProblemError(
            f"a frame of {frame_symbols:,} symbols holds up to {most_subbands(frame_symbols):,} sub-bands; "
            f"{subbands:,} need a multiple of {4 * subbands:,} symbols, and {8 * subbands:,} at least"
        )
