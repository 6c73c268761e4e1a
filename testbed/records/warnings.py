"""Warnings about a folder's files. One command reads a folder several times, and should say each thing once."""

import logging
import time

AGAIN_AFTER_S = 30.0
_said: dict[str, float] = {}


def warn_once(message: str) -> None:
    now = time.monotonic()
    for old in [old for old, when in _said.items() if now > when + AGAIN_AFTER_S]:
        del _said[old]
    if message not in _said:
        _said[message] = now
        logging.getLogger(__name__).warning("%s", message)
