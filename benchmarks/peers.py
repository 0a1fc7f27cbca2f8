"""A PDE game with a potential, posed for other solvers. Each function returns the call that is timed."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

import fegame

NAMES = ("nashopt", "clarabel")


def nashopt(game: fegame.PDEGame) -> Callable[[], np.ndarray]:
    """NashOpt's Douglas–Rachford solver, on the dense game that is left when the states are eliminated."""
    from nashopt import GNEP_LQ

    scenarios = game._scenarios
    own_costs = scenarios.cost[:, None] * scenarios.mass.toarray()
    jacobian = own_costs + np.array([scenarios.coupling(unit) for unit in np.eye(scenarios.cost.size)])
    names, players = _inequalities(game), len(scenarios.blocks)
    problem = {
        "dim": [block.stop - block.start for block in scenarios.blocks],
        "Q": [jacobian] * players,
        "c": [scenarios.gradient_offset] * players,
        "lb": scenarios.box[0],
        "ub": scenarios.box[1],
        "A": scenarios.rows(names),
        "b": scenarios.limits(names),
    }
    return lambda: np.ravel(GNEP_LQ(**problem, variational=True, solver="dr_daqp").solve().x)


def clarabel(game: fegame.PDEGame) -> Callable[[], np.ndarray]:
    """Clarabel, on the potential as one sparse quadratic program in the controls and all the states."""
    import clarabel

    scenarios, controls, names = game._scenarios, game._scenarios.cost.size, _inequalities(game)
    families, scales = scenarios.families()
    equations = {family: scenarios.sparse_rows(family) for family in set(families.tolist())}
    operators = scipy.sparse.block_diag([equations[family].operator for family in families])
    loads = scipy.sparse.vstack([scale * equations[f].control for f, scale in zip(families, scales, strict=True)])
    samples, sides, nodes = scenarios.locate(names)
    columns = samples * game._model.size + nodes
    picks = scipy.sparse.csr_array((2.0 * sides - 1, (np.arange(names.size), columns)), (names.size, loads.shape[0]))
    identity = scipy.sparse.eye_array(controls)
    tracking = scipy.sparse.kron(scipy.sparse.diags_array(game._ensemble.weights), game._model.observed_masses[0])
    hessian = scipy.sparse.block_diag([scipy.sparse.diags_array(scenarios.cost) @ scenarios.mass, tracking])
    rows = scipy.sparse.block_array([[-loads, operators], [None, picks], [-identity, None], [identity, None]])
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    problem = (
        scipy.sparse.csc_matrix(scipy.sparse.triu(hessian)),
        np.concatenate([scenarios.gradient_offset, np.zeros(loads.shape[0])]),
        scipy.sparse.csc_matrix(rows),
        np.concatenate([np.zeros(loads.shape[0]), scenarios.limits(names), -scenarios.box[0], scenarios.box[1]]),
        [clarabel.ZeroConeT(loads.shape[0]), clarabel.NonnegativeConeT(names.size + 2 * controls)],
        settings,
    )
    return lambda: np.array(clarabel.DefaultSolver(*problem).solve().x[:controls])


def _inequalities(game: fegame.PDEGame) -> np.ndarray:
    """Every finite state bound at a node that the controls reach."""
    scenarios = game._scenarios
    names = np.arange(scenarios.count * 2 * game._model.size)
    return names[np.isfinite(scenarios.limits(names)) & game._model.dirichlet.free[scenarios.locate(names)[2]]]
