"""Where released demos look for `fegame.cli.run_tables`."""

from fegame.cli.paper.tables import run_tables

__all__ = ["run_tables"]
