"""Tables 1 and 2 of Sun, Wang and Zhao (arXiv:2606.13198), ours beside theirs. Run it again to resume."""

from pathlib import Path

import example1
import example2

from fegame.cli import run_tables

# The figures in this file are the authors', transcribed from the paper.
PUBLISHED = Path(__file__).with_suffix(".csv")

if __name__ == "__main__":
    run_tables({1: example1.build, 2: example2.build}, PUBLISHED, __doc__)
