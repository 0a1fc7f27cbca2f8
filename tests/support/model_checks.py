"""Fixtures and assertions for the tests of what a PDE game accepts and refuses."""

import numpy as np
import pytest
import ufl
from diffusion import Diffusion, controls
from dolfinx import mesh

import fegame
from fegame import InputError, Player


@pytest.fixture(autouse=True)
def silence(capfd):
    yield
    assert capfd.readouterr() == ("", "")


@pytest.fixture
def rod():
    return Diffusion()


def refused(pattern):
    return pytest.raises(InputError, match=pattern)


def assert_same_equilibrium(first, second):
    np.testing.assert_allclose(controls(fegame.solve(first)), controls(fegame.solve(second)), rtol=0, atol=1e-6)


def free_state(game, sample=0):
    """Of a game whose players cannot act."""
    return fegame.solve(game).state(sample).x.array


IDLE = {"players": [Player(0, 1, (0, 0))], "state_bounds": (None, None)}


def tagged_measure(model):
    cells = np.arange(model.x.size - 1, dtype=np.int32)
    right = mesh.compute_midpoints(model.domain, 1, cells)[:, 0] > 0.5
    tags = mesh.meshtags(model.domain, 1, cells, 1 + right.astype(np.int32))
    return ufl.Measure("dx", domain=model.domain, subdomain_data=tags)
