"""The limits on a file of arrays, which each reader asks before it allocates."""

import logging
from collections.abc import Collection
from dataclasses import dataclass

from testbed.errors import InputError

MAX_ARRAYS = 1000


@dataclass
class Budget:
    """What is wanted from one file, and how much of it may be unpacked."""

    source: str
    max_bytes: int
    only: Collection[str] = ()
    spent: int = 0
    seen: int = 0

    def wants(self, name: str) -> bool:
        """Tell whether the array of this name should be read."""
        self.seen += 1
        if self.seen > MAX_ARRAYS:
            raise InputError(
                f"{self.source} holds over the limit of {MAX_ARRAYS} arrays. Save only those needed."
            )
        return not self.only or name in self.only

    def spend(self, name: str, size: int) -> None:
        """Account for `size` bytes that are about to be unpacked."""
        self.spent += size
        if self.spent > self.max_bytes:
            raise InputError(
                f"{self.source}: with `{name}` it unpacks to over the limit of {self.max_bytes >> 20} MiB. "
                "Save only the arrays that are needed, or a shorter part of them."
            )

    def skip(self, name: str, what: str) -> None:
        """Pass over something that is no array of numbers, unless it is the very thing wanted."""
        message = f"{self.source}: `{name}` is {what}, which is never loaded. Save plain numeric arrays."
        if self.only:
            raise InputError(message)
        if what != "text":  # a note beside the arrays is usual
            logging.getLogger(__name__).warning(message)
