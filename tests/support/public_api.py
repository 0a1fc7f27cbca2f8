"""Describes the public names and signatures. Run against a release, it prints the table that pins them."""

import dataclasses
import importlib
import inspect
import json

import fegame

OUTSIDE_ALL = ("errors.Interrupted", "output.demo.run_demo", "output.paper_tables.run_tables")


def find(path):
    """The object with this dotted name below fegame."""
    found = fegame
    for part in path.split("."):
        found = getattr(found, part, None) or importlib.import_module(f"{found.__name__}.{part}")
    return found


def parameters(function):
    """Each one's name, kind and default, which is None where there is none."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else _spelt(each.default)]
        for each in inspect.signature(function).parameters.values()
        if not each.name.startswith("_")
    ]


def members(kind):
    """The public methods, properties and fields that a class has from fegame."""
    names = {name for base in kind.__mro__ if base.__module__.startswith("fegame") for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    return sorted(name for name in names if not name.startswith("_"))


def describe(path):
    found = find(path)
    if not inspect.isclass(found):
        return {"parameters": parameters(found)}
    methods = [name for name in members(found) if inspect.isfunction(getattr(found, name, None))]
    return {
        "parameters": parameters(found.__init__),
        "members": members(found),
        "methods": {name: parameters(getattr(found, name)) for name in methods},
    }


def _spelt(default):
    return default.Get_name() if hasattr(default, "Get_name") else repr(default)


if __name__ == "__main__":
    paths = [*(name for name in fegame.__all__ if name != "prox"), *(f"prox.{name}" for name in fegame.prox.__all__)]
    lines = [f"{json.dumps(path)}: {json.dumps(describe(path))}" for path in [*paths, *OUTSIDE_ALL]]
    print("{\n" + ",\n".join(lines) + "\n}")
