"""Where released demos look for `fegame.cli.run_demo`."""

from fegame.cli.demo import run_demo

__all__ = ["run_demo"]
