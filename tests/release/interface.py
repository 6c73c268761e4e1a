"""Describes the Python names, the commands and the settings as JSON, and finds what a later release has lost."""

import dataclasses
import enum
import inspect
import math
from pkgutil import resolve_name

import typer.main

from testbed.cli.app import build_app
from testbed.settings import Settings

RELEASE = "de2574b"
PUBLIC = (
    "fdaf:METHODS", "fdaf:Problem", "fdaf:Problem.from_arrays", "fdaf:Problem.to_arrays", "fdaf:design",
    "fdaf:Design", "fdaf:StopReason", "fdaf:Trace", "fdaf:evaluate", "fdaf:Evaluation", "fdaf:ProblemError",
    "fdaf:UnstableDesign", "fdaf.paper:draw_problem", "fdaf.prediction:interval", "fdaf.prediction:budget",
    "testbed:load_run", "testbed:Run", "testbed:Run.arrays", "testbed:Run.details", "testbed:InputError",
    "testbed:TestbedError",
)  # fmt: skip
REQUIRED = "required"
LOWER_BOUNDS = ("minimum", "exclusiveMinimum", "minItems", "minLength")
UPPER_BOUNDS = ("maximum", "exclusiveMaximum", "maxItems", "maxLength")


def lost(old, new, path="", tolerance=0):
    """Return where `new` lacks or changes something of `old`. It may have more keys, and longer lists."""
    if isinstance(old, list) and isinstance(new, list):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    if isinstance(old, dict) and isinstance(new, dict):
        gone = [f"{path}/{key} is gone" for key in old if key not in new]
        kept = (key for key in old if key in new)
        return gone + [line for key in kept for line in lost(old[key], new[key], f"{path}/{key}", tolerance)]
    if isinstance(old, float) and isinstance(new, int | float):
        same = math.isclose(old, new, rel_tol=tolerance)
    else:
        same = old == new and isinstance(old, bool) == isinstance(new, bool)
    return [] if same else [f"{path} was {old!r} and is {new!r}"]


def describe_object(thing):
    if isinstance(thing, tuple):
        return {"items": dict.fromkeys(thing, True)}
    if isinstance(thing, enum.EnumMeta):
        return {"members": {member.name: member.value for member in thing}}
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return {"bases": {base.__name__: True for base in thing.__mro__}}
    parameters = inspect.signature(thing).parameters.values()
    found = {
        "positional": [one.name for one in parameters if one.kind is one.POSITIONAL_OR_KEYWORD],
        "defaults": {
            one.name: REQUIRED if one.default is one.empty else repr(one.default) for one in parameters
        },
    }
    if dataclasses.is_dataclass(thing):
        names = [*(field.name for field in dataclasses.fields(thing)), *vars(thing)]
        found["attributes"] = {name: True for name in names if not name.startswith("_")}
    return found


def python_names(names=PUBLIC):
    return {name: describe_object(resolve_name(name)) for name in names}


def _describe_command(command):
    options = [one for one in command.params if one.param_type_name == "option"]
    arguments = [one for one in command.params if one.param_type_name == "argument"]
    named = {flag: one for one in options for flag in (*one.opts, *one.secondary_opts)}
    named |= {f"argument {place}": one for place, one in enumerate(arguments)}
    return {
        "defaults": {name: REQUIRED if one.required else str(one.default) for name, one in named.items()},
        "takes": {
            name: [getattr(one, "is_flag", False), one.nargs, one.multiple] for name, one in named.items()
        },
    }


def commands():
    root = typer.main.get_command(build_app())
    return {name: _describe_command(command) for name, command in {"": root, **root.commands}.items()}


def broken_calls(old, new):
    """Return what would break a call of one of these functions, classes or commands."""
    breaks = lost(old, new)
    for name in old.keys() & new.keys():
        for key, default in new[name].get("defaults", {}).items():
            if default == REQUIRED and key not in old[name].get("defaults", {}):
                breaks.append(f"/{name} now requires {key}")
    return breaks


def settings():
    """Return each dotted key's default, and the JSON schemas of the values that it takes."""
    schema = Settings.model_json_schema()

    def keys(group, prefix):
        for name, field in group["properties"].items():
            inner, key = field.get("additionalProperties", field), prefix + name
            if isinstance(inner, dict) and "$ref" in inner:
                below = schema["$defs"][inner["$ref"].rpartition("/")[2]]
                yield from keys(below, f"{key}." if inner is field else f"{key}.*.")
            else:
                yield key, {"default": field.get("default"), "takes": field.get("anyOf", [field])}

    return dict(keys(schema, ""))


def _admits(old, new):
    """Tell whether every value of the schema `old` fits `new`."""
    choices = [{*map(repr, one.get("enum", [one["const"]] if "const" in one else []))} for one in (old, new)]
    return (
        new.get("type") in (None, old.get("type"))
        and (not choices[1] or (bool(choices[0]) and choices[0] <= choices[1]))
        and all(new[key] <= old.get(key, -math.inf) for key in LOWER_BOUNDS if key in new)
        and all(new[key] >= old.get(key, math.inf) for key in UPPER_BOUNDS if key in new)
        and all(new[key] == old.get(key) for key in ("multipleOf", "pattern") if key in new)
        and ("items" not in new or _admits(old.get("items", {}), new["items"]))
    )


def broken_settings(old, new):
    """Return the keys that are gone, have another default, or refuse a value that they took."""
    breaks = [f"{key} is gone" for key in old if key not in new]
    for key in old.keys() & new.keys():
        if old[key]["default"] != new[key]["default"]:
            breaks.append(f"{key} has another default")
        if not all(any(_admits(was, now) for now in new[key]["takes"]) for was in old[key]["takes"]):
            breaks.append(f"{key} takes less")
    return breaks
