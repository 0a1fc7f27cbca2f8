"""A refused argument is named in a few words, whatever its `repr`."""

import numpy as np
import pytest
from diffusion import Diffusion

import fegame


def test_messages_do_not_print_ufl_objects():
    rod = Diffusion()
    game = fegame.FiniteGame([1], lambda x: x)
    for value, words in [(rod.f, "a Constant"), (2 * rod.f, "a UFL Product"), (np.ones(99), "the shape (99,)")]:
        for name in ("tol", "max_iterations", "checkpoint", "progress", "raise_on_failure", "method", "memory_budget"):
            with pytest.raises(fegame.InputError, match=name) as caught:
                rod.game(memory_budget=value) if name == "memory_budget" else fegame.solve(game, **{name: value})
            assert str(caught.value).endswith(words)
