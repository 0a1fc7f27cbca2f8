"""Programs written against release 0.1.0 keep working. tests/support/public_api.py wrote the table from it."""

import json

import pytest
from launch import ROOT
from public_api import OUTSIDE_ALL, describe, find

import fegame
import fegame.cli

RELEASED = json.loads((ROOT / "tests/data/released_api.json").read_text())


def assert_takes_the_same_calls(now, released):
    """New arguments need a default and must not shift the old ones. An old one may gain a default."""
    by_name = {name: (position, kind, default) for position, (name, kind, default) in enumerate(now)}
    for old_position, (name, old_kind, old_default) in enumerate(released):
        position, kind, default = by_name.pop(name)
        assert old_kind == "KEYWORD_ONLY" or (position, kind) == (old_position, old_kind), name
        assert old_default in (None, default), name
    assert [name for name, (_, kind, default) in by_name.items() if default is None and "VAR" not in kind] == []


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_name_takes_the_same_calls(path):
    now, released = describe(path), RELEASED[path]
    assert path in OUTSIDE_ALL or path.partition(".")[0] in fegame.__all__
    assert_takes_the_same_calls(now["parameters"], released["parameters"])
    assert set(now.get("members", ())) >= set(released.get("members", ()))
    for name, parameters in released.get("methods", {}).items():
        assert_takes_the_same_calls(now["methods"][name], parameters)


def test_the_demos_runners_have_a_public_home():
    assert fegame.cli.run_demo is find("output.demo.run_demo")
    assert fegame.cli.run_tables is find("output.paper_tables.run_tables")
