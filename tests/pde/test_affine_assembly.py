"""Forms that are affine in their random inputs, against DOLFINx's assembly of each sample."""

import numpy as np
import pytest
import ufl
from diffusion import Diffusion
from dolfinx import fem
from model_checks import IDLE

import fegame

COUNT = 400


def assemblies_and_error(monkeypatch, model, operator, source, values):
    """How often the game's building assembled a matrix, and the largest relative error in any row of some samples."""
    calls, assemble = [], fem.assemble_matrix
    samples = fegame.Samples(values)
    with monkeypatch.context() as patch:
        patch.setattr(fem, "assemble_matrix", lambda *arguments: calls.append(0) or assemble(*arguments))
        built = model.game(operator=operator, source=source, bcs=[], samples=samples, **IDLE)._model
    errors = []
    for sample in (0, COUNT - 1):
        with built.borrowed_inputs():
            system = built.assemble(samples, sample)
            matrix = fem.assemble_matrix(fem.form(operator)).to_dense()
            load = fem.assemble_vector(fem.form(source)).array
        difference = built.dirichlet.matrix(system.operator).toarray() - matrix
        errors += [np.max(np.abs(difference) / np.abs(matrix).max(axis=1, keepdims=True))]
        errors += [np.abs(system.load - load).max() / np.abs(load).max()]
    return len(calls), max(errors)


@pytest.mark.long
def test_fields_vectors_tensors_and_boundary_terms(monkeypatch):
    model, rng = Diffusion(4, 2), np.random.default_rng(0)
    y, v, tensor, transfer = model.y, model.v, model.constant(np.eye(2)), model.constant(1)
    wind = fem.Function(fem.functionspace(model.domain, ("Lagrange", 1, (2,))))
    material = fem.Function(fem.functionspace(model.domain, ("DG", 0)))
    cells = model.flux + ufl.inner(tensor * ufl.grad(y), ufl.grad(v)) + ufl.dot(wind, ufl.grad(y)) * v + y * v
    operator = cells * ufl.dx + 1e-12 * transfer * y * v * ufl.ds
    values = {
        model.kappa: 10 ** rng.uniform(-3, 3, (COUNT, 25)),
        tensor: np.eye(2) + rng.uniform(0, 0.2, (COUNT, 2, 2)),
        wind: rng.standard_normal((COUNT, 25, 2)),
        transfer: rng.uniform(1e12, 2e12, COUNT),
        material: rng.standard_normal((COUNT, 32)),
    }
    calls, error = assemblies_and_error(monkeypatch, model, operator, (model.f + material / 3) * v * ufl.dx, values)
    assert calls < COUNT / 4
    assert error < 1e-14


@pytest.mark.parametrize(
    "coefficient, affine",
    [
        (lambda kappa, f: 2 * kappa + f / 3 + 1, True),
        (lambda kappa, f: kappa * f, False),
        (lambda kappa, f: 1 / kappa + 3 * f, False),
        (lambda kappa, f: 9 + abs(kappa) + f, False),
    ],
    ids=["sum", "product", "quotient", "absolute value"],
)
def test_only_affine_forms_are_tabulated(monkeypatch, coefficient, affine):
    model = Diffusion(count=COUNT)
    operator = (model.y.dx(0) * model.v.dx(0) + coefficient(model.kappa, model.f) * model.y * model.v) * ufl.dx
    values = {model.kappa: -model.fields, model.f: model.loads}
    calls, error = assemblies_and_error(monkeypatch, model, operator, model.f * model.v * ufl.dx, values)
    assert (calls < 20) if affine else (calls > COUNT)
    assert error < 1e-14
    assert (model.kappa.x.array == 5).all() and model.f.value == 7
