"""How many streams the arrays can carry. Nothing here needs NumPy."""

from collections.abc import Sequence

from fdaf.errors import ProblemError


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
