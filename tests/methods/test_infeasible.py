"""Infeasible PDE games are named as such, by every method, and feasible ones never are."""

import re

import numpy as np
import pytest
import scipy.optimize
import ufl
from dense_game import DenseGame, build, model

import fegame

METHODS = [None, fegame.SGSAPALM(), fegame.MultiADMM(), fegame.MoreauYosida()]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_weak_controls_name_the_sample_and_the_place(method):
    spec = model(bounds=(-0.5, 0.5), state_bounds=(None, 0.2))
    spec["values"][list(spec["values"])[1]][4] = 9
    with pytest.raises(fegame.InfeasibleError, match="upper state bound of sample 4 at x = ") as caught:
        fegame.solve(build(spec), method)
    place = np.array(re.search(r"x = \((.*?)\)", str(caught.value))[1].split(","), dtype=float)
    dense = DenseGame(spec)
    node = np.linalg.norm(dense.V.tabulate_dof_coordinates()[:, :2] - place, axis=1).argmin()
    assert dense.states(dense.box[0])[4, node] > 0.2


@pytest.mark.parametrize("method", METHODS[:2], ids=lambda method: type(method).__name__)
def test_dirichlet_data_outside_the_bounds(method):
    spec = model(state_bounds=(-0.05, None))
    spec["values"][list(spec["values"])[2]][5] = -0.06
    with pytest.raises(fegame.InfeasibleError, match=r"lower state bound of sample 5 at .* Dirichlet"):
        fegame.solve(build(spec), method)


@pytest.mark.parametrize("options", [{"dim": 1, "cells": 64, "count": 30}, {"cells": 8, "count": 10}], ids=str)
def test_samples_that_contradict_each_other_however_strong_the_controls(options):
    with pytest.raises(fegame.InfeasibleError, match=r"sample \d+ at"):
        fegame.solve(build(model(**options, bounds=(None, None), state_bounds=(-0.005, 0.005))))


@pytest.mark.parametrize("seed", range(4))
def test_the_verdict_flips_where_a_linear_program_says(seed):
    options = {"dim": 1 + seed % 2, "seed": seed, "bounds": (-0.7, 0.7), "spread": 0.8, "wind": 4}
    dense = DenseGame(model(**options))
    maps, offsets = dense.maps.reshape(-1, dense.maps.shape[2]), dense.offsets.ravel()
    narrowest = scipy.optimize.linprog(
        np.eye(maps.shape[1] + 1)[-1],
        np.column_stack([np.vstack([maps, -maps]), -np.ones(2 * len(maps))]),
        np.concatenate([-offsets, offsets]),
        bounds=[*dense.box.T, (None, None)],
    ).fun
    spec = model(**options, state_bounds=(-1.001 * narrowest, 1.001 * narrowest))
    DenseGame(spec).assert_equilibrium(fegame.solve(build(spec)))
    with pytest.raises(fegame.InfeasibleError):
        fegame.solve(build(model(**options, state_bounds=(-0.999 * narrowest, 0.999 * narrowest))))


def test_a_bound_that_meets_the_boundary_data_up_to_rounding_is_feasible():
    spec = model(count=1)
    for key in list(spec["values"])[1:]:
        spec["values"][key][:] = 0  # No state without control, so nothing tells how large a breach is.
    x = ufl.SpatialCoordinate(spec["operator"].ufl_domain())
    spec["state_bounds"] = None, 0.1 * ufl.sin(np.pi * x[0]) - 1e-16
    DenseGame(spec).assert_equilibrium(fegame.solve(build(spec)))
