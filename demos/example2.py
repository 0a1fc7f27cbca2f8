"""Example 2 of Sun, Wang and Zhao: Example 1, with each player acting on one half of the interval."""

from functools import partial

import example1

from fegame.cli import run_demo

build = partial(example1.build, regions=(lambda x: x[0] < 0.5, lambda x: x[0] > 0.5), limit=0.75)

if __name__ == "__main__":
    run_demo(build, __doc__, columns=example1.COLUMNS, also_run="isgs")
