"""Simulated time. It passes only in the radios' calls and when told to, so it is the same on any machine."""

from collections import defaultdict


class SimulatedClock:
    """The time on one air. The nodes work side by side, so each adds up its own calls.

    All wait for the slowest whenever they change between capturing and the other calls, or the time is read. A
    controller never has both kinds under way, so the order in which threads arrive makes no difference.
    """

    def __init__(self) -> None:
        self._began_s, self._capturing = 0.0, False
        self._busy_s: dict[str, float] = defaultdict(float)

    def read(self) -> float:
        """Return the time at which all calls so far are over."""
        self._began_s += max(self._busy_s.values(), default=0.0)
        self._busy_s.clear()
        return self._began_s

    def move_to(self, time_s: float) -> None:
        """Let time pass without a call."""
        self._began_s = max(self.read(), time_s)

    def spend(self, node: str, seconds: float, *, capturing: bool = False) -> float:
        """Count one call, and return when it is over."""
        if capturing != self._capturing:
            self.read()
        self._capturing = capturing
        self._busy_s[node] += seconds
        return self._began_s + self._busy_s[node]
