"""The page of the public Python names, from their signatures and docstrings."""

import inspect
from collections.abc import Iterator
from enum import EnumMeta
from pkgutil import resolve_name
from typing import Any

import fdaf
import testbed
from fdaf.methods import REGISTRY
from scripts.reference.markdown import code, prose, table

FURTHER = ("fdaf.paper:draw_problem", "fdaf.prediction:interval", "fdaf.prediction:budget")
MEMBERS = {
    "fdaf.Problem": ("from_arrays", "to_arrays", "subbands"),
    "fdaf.Design": ("of",),
    "testbed.Lab": ("sound", "measure", "close"),
    "testbed.Run": ("origin", "arrays", "details", "to_pandas", "to_xarray"),
    "testbed.Sweep": ("origin", "run", "to_pandas", "to_xarray"),
}


def _call(name: str, function: Any) -> str:
    given = inspect.signature(function).parameters.values()
    parameters = [one.replace(annotation=one.empty) for one in given if one.name != "self"]
    return f"    {name}{inspect.Signature(parameters)}"


def _entry(name: str, thing: Any) -> Iterator[str]:
    yield f"## {name}"
    if inspect.isfunction(thing):
        yield _call(name, thing)
    yield prose(thing.__doc__)
    if isinstance(thing, EnumMeta):
        yield f"Its members are {code(thing.__members__)}."
    elif inspect.isclass(thing) and issubclass(thing, Exception):
        yield f"It derives from `{thing.__base__.__name__}`."
    for member in MEMBERS.get(name, ()):
        own, label = getattr(thing, member), f"{name.rpartition('.')[2]}.{member}"
        yield from (
            f"### {label}",
            "" if isinstance(own, property) else _call(label, own),
            prose(own.__doc__),
        )


def _methods() -> Iterator[str]:
    yield from ("## fdaf.METHODS", "The names of the built-in [methods](../mathematics.md#methods).")
    rows = (
        (f"`{name}`", str(one.most_antennas), *(f"{one.most_subbands(count):,}" for count in (2, 4, 8)))
        for name, one in REGISTRY.items()
    )
    yield table(
        ("Method", "Most antennas on a node", "Most sub-bands with 2 antennas", "with 4", "with 8"), rows
    )


def page() -> Iterator[str]:
    yield "# Python"
    yield (
        "`testbed` drives the lab and opens results. `fdaf` is the mathematics alone: arrays in, arrays out. The "
        "names on "
        "this page are public, and the rest may change between releases. Both packages carry type annotations."
    )
    names = [f"{package.__name__}:{name}" for package in (testbed, fdaf) for name in package.__all__]
    for name in sorted([*names, *FURTHER], key=lambda name: (name[0] == "f", name.lower().replace(":", "."))):
        yield from (
            _methods() if name == "fdaf:METHODS" else _entry(name.replace(":", "."), resolve_name(name))
        )
