"""Singular operators and failing solvers are refused; operators that are merely hard are not."""

import numpy as np
import pytest
import ufl
from diffusion import Diffusion
from dolfinx import fem
from model_checks import IDLE, assert_same_equilibrium, free_state, refused, tagged_measure
from model_checks import rod as rod
from model_checks import silence as silence
from petsc4py import PETSc

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

MESHES = [(8, 1), (6, 2), (4, 3), (13, 3)]  # The last is large enough for MUMPS.


# Singular and hard operators


@pytest.mark.parametrize("cells, dimension", MESHES)
@pytest.mark.parametrize("where", [lambda x: x > -1, lambda x: abs(x - 0.5) < 0.4], ids=["everywhere", "in part"])
def test_a_vanishing_coefficient(cells, dimension, where):
    model = Diffusion(cells, dimension)
    model.fields[2, where(model.x)] = 0
    with refused("sample 2, the operator is singular"):
        model.game()


@pytest.mark.parametrize("cells, dimension", [*MESHES, (100_000, 1), (60, 2)])
def test_pure_neumann(cells, dimension):
    with refused("sample 0, the operator is singular"):
        Diffusion(cells, dimension).game(bcs=[])


def test_pure_neumann_with_convection_or_a_krylov_method():
    model = Diffusion(6, 2)
    with refused("singular"):
        model.game(bcs=[], operator=(model.flux + model.y.dx(0) * model.v) * ufl.dx)
    with refused("singular"):
        model.game(bcs=[], petsc_options={"pc_type": "jacobi"})


def test_an_insulated_island():
    model = Diffusion(16)
    model.fields[1, np.abs(np.abs(model.x - 0.5) - 7 / 32) < 0.04] = 0
    with refused("sample 1, the operator is singular"):
        model.game()


def test_an_operator_on_part_of_the_mesh(rod):
    dx = tagged_measure(rod)
    with refused("singular"):
        rod.game(operator=rod.flux * dx(1))
    fixed = fem.dirichletbc(0.0, np.flatnonzero((rod.x > 0.49) | (rod.x < 0.01)).astype(np.int32), rod.space)
    state = free_state(rod.game(operator=rod.flux * dx(1), bcs=[fixed], **IDLE))
    np.testing.assert_allclose(state, np.maximum(rod.x * (0.5 - rod.x) / 2, 0), atol=1e-14)


@pytest.mark.parametrize("cells, dimension", [(200, 1), (32, 2), (13, 3)])
@pytest.mark.parametrize("contrast", [1e8, 1e-8])
def test_a_high_contrast(cells, dimension, contrast):
    model = Diffusion(cells, dimension, count=1)
    model.fields[0, np.abs(model.x - 0.5) < 0.2] = contrast
    state = free_state(model.game(**IDLE))
    assert state.max() > 0
    if (dimension, contrast) == (1, 1e8):
        assert state.max() == pytest.approx(0.3 * (0.5 - 0.3 / 2), rel=0.02)


@pytest.mark.parametrize("penalty", [1e10, 1e20])
def test_a_robin_penalty_acts_as_a_dirichlet_condition(rod, penalty):
    operator = rod.flux * ufl.dx + rod.constant(penalty) * rod.y * rod.v * ufl.ds
    assert_same_equilibrium(rod.game(operator=operator, bcs=[]), rod.game())


@pytest.mark.parametrize("cells, scale", [(100_000, 1), (8, 1e-12), (8, 1e12)])
def test_fine_meshes_and_extreme_units(cells, scale):
    model = Diffusion(cells, count=1)
    model.fields *= scale
    np.testing.assert_allclose(scale * free_state(model.game(**IDLE)), model.x * (1 - model.x) / 2, atol=1e-7)


# The linear solver


@pytest.mark.parametrize(
    "options, pattern",
    [
        ({"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}, "sample 0, the KSP did not converge.*after 2"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "sample 0, the KSP did not converge"),
        ({"ksp_type": "richardson", "pc_type": "sor", "ksp_norm_type": "none", "ksp_max_it": 3}, "did not converge"),
        ({"ksp_tpye": "cg"}, "did not use ksp_tpye of petsc_options"),
        ({"pc_type": "jacobi", "pc_gamg_threshold": 0.1}, "did not use pc_gamg_threshold"),
        ({"pc_type": "choleski"}, "petsc_options.*choleski"),
        ({"ksp_type": "gc"}, "petsc_options.*Unable to find.*gc"),
        ({"ksp_rtol": "small"}, "petsc_options.*small"),
        ({"pc_factor_mat_solver_type": "mump"}, "petsc_options.*mump"),
        ({"pc_type": 3}, "petsc_options"),
        ({"pc_type": ["lu"]}, "petsc_options"),
        ({"": 1}, "petsc_options"),
        ("-ksp_type cg", "petsc_options"),
    ],
)
def test_bad_petsc_options(options, pattern):
    before = PETSc.Options().getAll()
    with refused(pattern):
        Diffusion(6, 2).game(petsc_options=options)
    assert PETSc.Options().getAll() == before


def test_cholesky_of_an_unsymmetric_operator():
    model = Diffusion(6, 2)
    with refused("petsc_options"):
        model.game(operator=(model.flux + model.y.dx(0) * model.v) * ufl.dx, petsc_options={"pc_type": "cholesky"})


@pytest.mark.parametrize("cells", [4, 12])
@pytest.mark.parametrize(
    "options",
    [
        {"-ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 50},
        {"ksp_type": "preonly", "pc_type": "lu", "ksp_rtol": 1e-3, "ksp_error_if_not_converged": None},
        {"ksp_type": "cg", "pc_type": "gamg", "mg_levels_ksp_max_it": 3, "ksp_rtol": 1e-12},
        {"ksp_type": "gmres", "pc_type": "bjacobi", "sub_pc_type": "ilu", "ksp_error_if_not_converged": True},
    ],
)
def test_good_petsc_options(cells, options):
    model = Diffusion(cells, 2)
    assert_same_equilibrium(model.game(petsc_options=options), model.game())
