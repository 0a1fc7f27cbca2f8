"""Fixtures and assertions for the tests of checkpoints and their files."""

import numpy as np
import pytest
from diffusion import Diffusion, controls

import fegame
from fegame import InputError


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


@pytest.fixture(scope="module")
def game():
    return Diffusion().game()


def errors(result):
    return [entry.error for entry in result.history]


def assert_same_run(result, reference):
    assert (result.status, result.iterations) == (reference.status, reference.iterations)
    # Another rank count rounds differently, and Moreau-Yosida multiplies that by its penalty.
    np.testing.assert_allclose(errors(result), errors(reference), rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(controls(result), controls(reference), rtol=0, atol=1e-9)


def assert_refused(path, game, pattern, method=None):
    content = path.read_bytes()
    with pytest.raises(InputError, match=pattern):
        fegame.solve(game, method, checkpoint=path)
    assert path.read_bytes() == content
    assert list(path.parent.iterdir()) == [path]
