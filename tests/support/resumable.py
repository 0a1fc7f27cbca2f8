"""One small run for each kind of checkpoint, and what other processes do with them.

python tests/support/resumable.py advance FOLDER    continues each run's checkpoint there
python tests/support/resumable.py endless FILE      keeps a checkpoint until it is stopped
python tests/support/resumable.py fixtures FOLDER   writes the files that pin a new format version
"""

import shutil
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

from diffusion import Diffusion
from finite_games import PUBLISHED

import fegame
from fegame.run.checkpoints.schedule import Schedule

SGS = fegame.SGSAPALM(sigma=(10, 0.02), beta=1e-3)
ADMM = fegame.MultiADMM(sigma=(10, 0.02), beta=1e-3)


class Case(NamedTuple):
    samples: int  # 0 for a finite game
    method: Any
    pause: int  # It takes more than twice as many iterations.

    def game(self):
        return Diffusion(count=self.samples).game() if self.samples else PUBLISHED["A.13"].game(comm=MPI.COMM_WORLD)

    def solve(self, **options):
        return fegame.solve(self.game(), self.method, raise_on_failure=False, **options)


CASES = {
    "working-set": Case(3, None, 1),
    "sgs": Case(3, SGS, 20),
    "admm": Case(3, ADMM, 20),
    "moreau-yosida": Case(3, fegame.MoreauYosida(), 5),
    "self-tuned": Case(0, None, 7),
    "finite-sgs": Case(0, fegame.SGSAPALM(sigma=0.01, beta=0.1, tol=1e-2), 10),
    "finite-admm": Case(0, fegame.MultiADMM(sigma=0.01, beta=0.01, tol=1e-2), 5),
    "one-sample-working-set": Case(1, None, 1),
    "one-sample-sgs": Case(1, SGS, 20),
    "one-sample-admm": Case(1, ADMM, 10),
    "one-sample-moreau-yosida": Case(1, fegame.MoreauYosida(), 5),
}
FIXTURES = ("working-set", "sgs", "admm", "moreau-yosida", "self-tuned")


def advance(folder):
    """To twice the pause, and a copy of that to the end."""
    for name, case in CASES.items():
        case.solve(checkpoint=folder / name, max_iterations=2 * case.pause)
        if MPI.COMM_WORLD.rank == 0:
            shutil.copy(folder / name, folder / f"{name}.finished")
        case.solve(checkpoint=folder / f"{name}.finished")


def endless(path, always_write=False):
    """Writes after every iteration, or else only on a signal."""

    def announce(progress):
        if MPI.COMM_WORLD.rank == 0 and progress.iteration == first + 2:
            print("running", flush=True)
        time.sleep(0 if always_write else 0.01)

    poll = Schedule.poll
    Schedule.poll = lambda schedule: (bool(always_write), poll(schedule)[1])
    first = fegame.load(path, CASES["sgs"].game()).iterations if path.exists() else 0
    CASES["sgs"].solve(checkpoint=path, tol=1e-300, callback=announce)


def fixtures(folder):
    for name in FIXTURES:
        CASES[name].solve(checkpoint=folder / f"{name}.h5", max_iterations=CASES[name].pause)
    fegame.solve(all_random_game()).save(folder / "result.h5")


def all_random_game():
    """Every row that a fingerprint can have."""
    model = Diffusion()
    c = model.constant(0)
    return model.game(
        player={"target": c, "gain": 1 + c, "bounds": (-2 - c, None), "sparsity": 1e-4},
        bcs=[model.condition(c)],
        state_bounds=(None, 0.15 + c),
        samples=model.samples({c: [0, 0.01, 0.02]}, weights=[1, 2, 3]),
    )


if __name__ == "__main__":
    {"advance": advance, "endless": endless, "fixtures": fixtures}[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
