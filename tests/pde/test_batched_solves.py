"""The linear solvers on their own, against dense algebra. No form is compiled here."""

from mpi4py import MPI  # noqa: F401  (it loads the library that PETSc needs)

import numpy as np
import pytest
import scipy.sparse
from launch import ROOT, run_code
from petsc4py import PETSc

from fegame import InputError
from fegame.pde.solvers import costs, factors, supernodes
from fegame.pde.solvers.factors import Factors
from fegame.pde.solvers.linear_solver import LinearSolver
from fegame.pde.solvers.operators import Operators
from fegame.pde.solvers.ordering import Ordering
from fegame.pde.solvers.passes import IDLE


def grid(*shape):
    """The pattern in which each point of a grid meets all its neighbours, the diagonal ones too."""
    pattern = np.ones((1, 1))
    for length in shape:
        pattern = np.kron(pattern, np.abs(np.subtract.outer(range(length), range(length))) <= 1)
    return scipy.sparse.csr_array(pattern)


def scattered(size, density):
    """An irregular pattern, with isolated nodes if it is sparse enough."""
    marks = np.random.default_rng(size).random((size, size)) < density
    return scipy.sparse.csr_array(1.0 * (marks | marks.T | np.eye(size, dtype=bool)))


def matrices(pattern, count, symmetric, seed=0):
    """Dense arrays with a dominant diagonal of either sign."""
    rng, found = np.random.default_rng(seed), []
    for _ in range(count):
        matrix = pattern.toarray() * rng.uniform(-1, 1, pattern.shape)
        matrix = matrix + matrix.T if symmetric else matrix
        signs = rng.choice([-1, 1], len(matrix))
        found.append(matrix + np.diag(signs * (1 + np.abs(matrix).sum(axis=0) + np.abs(matrix).sum(axis=1))))
    return found


class Solved:
    """Some matrices, factorised."""

    def __init__(self, pattern, dense, options=None, budget=np.inf, dimension=2):
        self.operators, self.pattern = Operators(pattern, dimension, options or {}, budget), pattern
        self.add(dense)

    def add(self, dense):
        self.dense = dense
        self.found = [self.operators.add(each[self.pattern.nonzero()], sample) for sample, each in enumerate(dense)]
        self.operators.keep_only([operator for operator, _ in self.found])
        self.batches = list(self.operators.factorise())

    def kinds(self):
        """The kind of solver of each matrix."""
        kept = self.operators.store.kept
        return [next(type(kept[batch]) for batch in kept if operator in batch) for operator, _ in self.found]

    def assert_right(self, samples=None, sides=1, regroup=False, tolerance=1e-12):
        samples, operators, served = range(len(self.dense)) if samples is None else samples, self.operators, []
        order = operators.ordering.order
        for current in operators.passes({m: self.found[m][0] for m in samples}, regroup=regroup):
            loads = np.random.default_rng(1).standard_normal((operators.size, sides, current.lanes))
            for transposed in (False, True):
                operators.right_sides(sides, current.lanes)[:] = loads[order]
                solution = operators.solve(current, sides, transposed=transposed)
                assert np.isfinite(solution).all()
                for lane, m in enumerate(current.requests):
                    if m != IDLE:
                        exact = np.linalg.solve(self.dense[m].T if transposed else self.dense[m], loads[:, :, lane])
                        error = self.found[m][1] * solution[:, :, lane] - exact[order]
                        assert np.abs(error).max() < tolerance * np.abs(exact).max()
            served += [m for m in current.requests if m != IDLE]
        assert sorted(served) == sorted(samples)


@pytest.fixture
def nothing_is_small(monkeypatch):
    monkeypatch.setattr(costs, "SMALL_FACTOR", 0)


PATTERNS = {
    "one node": grid(1),
    "diagonal": scattered(7, 0),
    "rod": grid(30),
    "square": grid(11, 9),
    "cube": grid(5, 5, 6),
    "irregular": scattered(120, 0.01),
    "dense": scattered(39, 1),  # Supernodes of 16, 16, 4 and 3 columns.
}


@pytest.mark.parametrize("pattern", PATTERNS.values(), ids=PATTERNS)
def test_the_analysis_finds_the_entries_of_a_dense_factorisation(pattern):
    ordering = Ordering(pattern, np.ones(pattern.nnz, dtype=bool), reduce_fill=True)
    ordered = pattern.toarray()[np.ix_(ordering.order, ordering.order)]
    factor = np.linalg.cholesky(np.diag(ordered.sum(axis=1) + 1) - ordered)  # Nothing cancels in an M-matrix.
    assert supernodes.analyse(ordering.indptr, ordering.indices).entries == np.count_nonzero(np.tril(factor, -1))


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("pattern", PATTERNS.values(), ids=PATTERNS)
def test_the_kernel_on_a_batch_and_on_a_single_operator(pattern, symmetric, nothing_is_small):
    solved = Solved(pattern, matrices(pattern, 9, symmetric))
    assert set(solved.kinds()) == {Factors}
    solved.assert_right()
    solved.assert_right(sides=4)


@pytest.mark.parametrize(
    ("count", "sizes"), [(1, [1]), (3, [1, 1, 1]), (5, [5]), (8, [8]), (9, [8, 1]), (22, [8, 8, 6])]
)
def test_idle_lanes_take_little_memory(count, sizes, nothing_is_small):
    pattern = PATTERNS["square"]
    one, solved = (Solved(pattern, matrices(pattern, n, True)) for n in (1, count))
    assert list(map(len, solved.batches)) == sizes
    assert solved.operators.store.kept_bytes <= 1.6 * count * one.operators.store.kept_bytes
    solved.assert_right()


def test_symmetric_and_unsymmetric_operators_and_multiples_among_them():
    pattern = PATTERNS["square"]
    symmetric, unsymmetric = matrices(pattern, 3, True), matrices(pattern, 4, False)
    solved = Solved(pattern, [unsymmetric[0], *symmetric, *unsymmetric, *(k * symmetric[1] for k in range(2, 14))])
    assert sorted(map(len, solved.batches)) == [3, 4]
    assert not solved.operators.symmetric
    solved.assert_right()


@pytest.mark.parametrize("batches_in_budget", [0, 1.2, 3.2, 3.6, 10])
def test_operators_apart_from_their_batches_stay_within_the_budget(batches_in_budget, nothing_is_small):
    pattern = PATTERNS["square"]
    dense = matrices(pattern, 24, False)
    budget = batches_in_budget * Solved(pattern, dense[:8]).operators.store.kept_bytes
    solved = Solved(pattern, dense, budget=budget)
    store = solved.operators.store
    for regroup in (False, True, False):
        solved.assert_right([1, 2, 9, 12, 15, 17, 23], regroup=regroup)
        assert store.kept_bytes + store.copied_bytes <= budget
    assert len(store.kept) == min(int(batches_in_budget), 3)
    assert (store.copied_bytes > 0) == (budget > 0)
    solved.assert_right()


@pytest.mark.parametrize(("operators_in_budget", "sizes"), [(12, [1] * 16), (16, [8, 8])])
def test_a_batch_that_would_overdraw_the_budget_is_not_formed(
    operators_in_budget, sizes, nothing_is_small, monkeypatch
):
    pattern = PATTERNS["square"]
    dense = matrices(pattern, 16, True)
    budget = operators_in_budget * Solved(pattern, dense[:1]).operators.store.kept_bytes
    monkeypatch.setattr(costs, "ALWAYS_AFFORDABLE", 0)
    solved = Solved(pattern, dense, budget=budget)
    assert list(map(len, solved.batches)) == sizes
    assert sum(map(len, solved.operators.store.kept)) == operators_in_budget
    solved.assert_right()


def test_a_single_operator_with_dense_fill_goes_to_petsc(nothing_is_small, monkeypatch):
    monkeypatch.setattr(costs, "DENSE_FILL_SIZE", 100)
    monkeypatch.setattr(costs, "DENSE_WORK", 5)
    solved = Solved(PATTERNS["cube"], matrices(PATTERNS["cube"], 9, False), dimension=3)
    assert solved.kinds() == [*[Factors] * 8, LinearSolver]
    solved.assert_right()


def test_entries_that_are_zero_in_every_sample_are_dropped_until_one_needs_them():
    pattern, chain = PATTERNS["dense"], grid(39)
    solved = Solved(pattern, matrices(chain, 3, False))
    assert solved.operators.ordering.entries.size == chain.nnz
    solved.assert_right()
    newcomer = solved.dense[0].copy()
    newcomer[30, 2] = 1e-9  # On one side of the diagonal, and small, but more than rounding.
    solved.add([*solved.dense, newcomer])
    solved.assert_right(tolerance=1e-14)


@pytest.mark.parametrize("count", [1, 8])
@pytest.mark.parametrize("pivot", [0, 1e-13])
@pytest.mark.parametrize("symmetric", [True, False])
def test_an_operator_that_needs_pivoting_gets_it(symmetric, pivot, count):
    pattern = scattered(12, 1)
    dense = matrices(pattern, count, symmetric)
    np.fill_diagonal(dense[count // 2], pivot)
    solved = Solved(pattern, dense)
    assert solved.kinds() == [LinearSolver if m == count // 2 else Factors for m in range(count)]
    solved.assert_right()


def test_the_first_singular_sample_of_a_batch_is_named():
    pattern = grid(20)
    dense = matrices(pattern, 8, True)
    for sample in (3, 6):
        np.fill_diagonal(dense[sample], 0)
        dense[sample] = np.diag(np.abs(dense[sample]).sum(axis=1)) - np.abs(dense[sample])
    with pytest.raises(InputError, match="in sample 3, the operator is singular"):
        Solved(pattern, dense)


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"},
        {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
        {"pc_type": "sor", "pc_sor_forward": None},  # It has no transpose.
        {"pc_type": "ilu", "ksp_type": "bcgs"},
    ],
    ids=str,
)
def test_transposed_solves_with_petscs_own_solvers(options):
    package = options.get("pc_factor_mat_solver_type")
    if package and not PETSc.Sys.hasExternalPackage(package):
        pytest.skip(f"this PETSc has no {package}")
    ring = np.roll(np.eye(20), 1, axis=1)
    pattern = scipy.sparse.csr_array(np.eye(20) + ring + ring.T)
    # A uniform load cannot tell these from their transposes, and the second is nearly symmetric.
    dense = [4 * np.eye(20) - (1 + wind) * ring - (1 - wind) * ring.T for wind in (0.5, 1e-7)]
    solved = Solved(pattern, dense, options)
    assert solved.kinds() == [LinearSolver] * 2
    solved.assert_right(tolerance=1e-9)


def test_a_solve_that_ctrl_c_ends_leaves_the_solver_usable(monkeypatch, capfd):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    solved = Solved(PATTERNS["rod"], matrices(PATTERNS["rod"], 3, True))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(factors.substitution, "backward", interrupted)
        solved.assert_right()
    solved.assert_right()
    assert capfd.readouterr() == ("", "")


def test_operators_too_large_for_a_batchs_indices_go_to_petsc(monkeypatch, nothing_is_small):
    limit = int(np.iinfo(PETSc.IntType).max)
    assert costs.batch_can_be_indexed(10**6)
    assert not costs.batch_can_be_indexed(limit // 32 + 1)
    monkeypatch.setattr(costs, "batch_can_be_indexed", lambda size: False)
    solved = Solved(PATTERNS["rod"], matrices(PATTERNS["rod"], 8, True))
    assert set(solved.kinds()) == {LinearSolver}
    solved.assert_right()


@pytest.mark.long
def test_the_kernel_on_a_processor_with_no_wide_vectors(tmp_path):
    code = f"""
        import os, sys
        os.environ.update(NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR={str(tmp_path)!r})
        sys.path.insert(0, {str(ROOT / "tests/pde")!r})
        from test_batched_solves import PATTERNS, Factors, Solved, matrices
        solved = Solved(PATTERNS["cube"], matrices(PATTERNS["cube"], 8, False))
        assert set(solved.kinds()) == {{Factors}}
        solved.assert_right()
    """
    run_code(1, code)
