"""The demos' command line: flags, tables and output files. The names in `__all__` are public."""

from fegame.cli.demo import run_demo
from fegame.cli.paper.tables import run_tables

__all__ = ["run_demo", "run_tables"]
