"""The page of the wire protocol, from the messages' types."""

import ast
import inspect
from collections.abc import Iterator
from itertools import pairwise

from msgspec import Struct

from scripts.reference.markdown import code, prose, table
from testbed import net
from testbed.net import messages, wire
from testbed.nodes import front_end, node, runaway, server


def _features() -> Iterator[tuple[str, str]]:
    for first, second in pairwise(ast.parse(inspect.getsource(messages)).body):
        match first, second:
            case ast.Assign(value=ast.Constant(name)), ast.Expr(ast.Constant(str(words))) if (
                name in front_end.FEATURES
            ):
                yield f"`{name}`", " ".join(words.split())


def _limits() -> dict[str, str]:
    return {
        "A frame sent to a node": f"{wire.MAX_REQUEST_FRAME_BYTES >> 20} MiB. ZeroMQ hangs up on a larger one",
        "A whole message": f"{wire.MAX_MESSAGE_BYTES >> 20} MiB and {wire.MAX_ARRAYS} arrays",
        "A header": f"{wire.MAX_HEADER_BYTES >> 10} KiB",
        "Requests that wait at a node": f"{server.MAX_WAITING}. Further ones are dropped, and repeated by their sender",
        "Symbols in a frame, and pilots in a probe": "65,536",
        "Tokens and design ids": "64 characters",
        "A lease": "The node's own `network.lease_s`",
        "A probe, F, or G on the source's signal": f"{node.POWER_TOLERANCE:g} times the power limit",
        "A block that the relay forwards": f"{runaway.RUNAWAY:g} times the power limit. With `lively`, also a peak of "
        f"{runaway.PEAK:g} times both that limit and its antenna's mean",
    }


def page() -> Iterator[str]:
    yield from ("# Wire protocol", prose(net.__doc__, fields=False), "## Header", prose(wire.Header.__doc__))
    yield from ("## Features", table(("In `features`", "Meaning"), _features()))
    yield from (
        "## Refusals",
        table(("Kind", "Meaning"), ((code(kinds), words) for kinds, words in wire.REFUSALS.items())),
    )
    yield from ("## Limits", table(("What", "Limit"), _limits().items()), "## Requests")
    for name, kind in wire.REQUESTS.items():
        given = f"Fields: {code(kind.__struct_fields__)}. " if kind.__struct_fields__ else ""
        yield from (f"### {name}", f"{given}Reply: `{wire.reply_type(kind).__name__}`.", prose(kind.__doc__))
    yield "## Types"
    for name, kind in vars(messages).items():
        own = inspect.isclass(kind) and issubclass(kind, Struct) and kind.__module__ == messages.__name__
        if own and not issubclass(kind, messages.Request):
            given = f"Fields: {code(kind.__struct_fields__)}." if kind.__struct_fields__ else ""
            yield from (f"### {name}", given, prose(kind.__doc__))
