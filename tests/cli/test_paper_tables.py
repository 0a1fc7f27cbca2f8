"""The demo that reproduces the paper's tables."""

import csv
import os
import runpy
import signal
import sys

import example1
import launch
import numpy as np
import pytest

import fegame

DEMO = launch.ROOT / "demos" / "paper_tables.py"
TINY = ("--cells", 8, "--samples", 2, "--tau", 1.9, "--tol", 1e-2)


@pytest.fixture
def run(monkeypatch, tmp_path):
    def in_this_process(*flags, status=0):
        monkeypatch.setattr(sys, "argv", list(map(str, [DEMO, "--output", tmp_path, *flags])))
        with pytest.raises(SystemExit) as ending:
            runpy.run_path(str(DEMO), run_name="__main__")
        assert ending.value.code == status
        return read(tmp_path) if (tmp_path / "tables.csv").exists() else None

    return in_this_process


def read(folder):
    with (folder / "tables.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.long
def test_quick_run_sets_our_figures_beside_the_papers(run, tmp_path, capsys):
    rows = run("--quick")
    methods = ["isGS-APALM", "sGS-APALM", "impatient multi-ADMM", "multi-ADMM", "Moreau-Yosida", "default"]
    assert [(row["example"], row["method"]) for row in rows] == [(e, name) for e in "12" for name in methods]
    assert [row["paper_iterations"] for row in rows[:2] + rows[6:8]] == ["5925", "7290", "7249", "7290"]
    assert rows[2]["status"] == "max_iterations" and rows[2]["paper_beta"] == "17101.1"

    game = example1.build(cells=32, samples=20)[0]
    ours, exact = fegame.solve(game, fegame.SGSAPALM(), tol=3e-3), fegame.solve(game)
    assert int(rows[0]["iterations"]) == ours.iterations
    assert float(rows[0]["J2"]) == pytest.approx(ours.objectives[1])
    x = exact.strategies[0].function_space.tabulate_dof_coordinates()[:, 0]
    trapezoid = np.where(np.isclose(abs(x - 0.5), 0.5), 0.5, 1)
    u, reference = (np.array([control.x.array for control in each.strategies]) for each in (ours, exact))
    error = np.sqrt(np.sum(trapezoid * (u - reference) ** 2) / np.sum(trapezoid * reference**2))
    assert float(rows[0]["control_error"]) == pytest.approx(error, rel=1e-3)

    printed, markdown = capsys.readouterr().out, (tmp_path / "tables.md").read_text()
    assert f"| 32 | isGS-APALM-1.9 | {ours.iterations} (5925) |" in markdown
    assert all(words in printed for words in (f"{ours.iterations} (5925)", "as expected", "Sun, Wang and Zhao"))
    assert (tmp_path / "convergence.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
def test_keeps_finished_rows_but_only_for_the_same_settings(run, tmp_path):
    first = run(*TINY, "--method", "isgs")
    other = run(*TINY, "--method", "isgs", "--seed", 1)
    assert other[0]["J1"] != first[0]["J1"]
    assert run(*TINY, "--method", "isgs", "sgs")[::2] == first  # down to the seconds
    for path in (tmp_path / "rows").iterdir():
        path.write_text(path.read_text()[:20])
    assert [row["J1"] for row in run(*TINY, "--method", "isgs")] == [row["J1"] for row in first]


def test_resumes_inside_an_interrupted_row(run, tmp_path, monkeypatch):
    seen = []

    def solve_with_a_signal_at_iteration_five(game, method=None, *, callback=None, **options):
        def watch(entry):
            callback(entry)
            seen.append(entry.iteration)
            if len(seen) == 5:
                os.kill(os.getpid(), signal.SIGTERM)

        return fegame.solve(game, method, callback=callback and watch, **options)

    monkeypatch.setattr("fegame.cli.paper.rows.solve", solve_with_a_signal_at_iteration_five)
    run(*TINY, "--method", "isgs", status=1)
    rows = run(*TINY, "--method", "isgs")
    whole = fegame.solve(example1.build(cells=8, samples=2)[0], fegame.SGSAPALM(), tol=1e-2)
    assert seen[: whole.iterations] == list(range(1, whole.iterations + 1))
    assert [row["resumed"] for row in rows] == ["True", "False"]
    assert float(rows[0]["kkt"]) == pytest.approx(whole.kkt_residual)
    assert not list((tmp_path / "rows").glob("*.h5"))


def test_only_multi_admm_may_fail(run):
    run(*TINY, "--max-iterations", 2, "--method", "admm", status=0)
    assert run(*TINY, "--max-iterations", 2, "--method", "sgs", status=1)[0]["status"] == "max_iterations"


@pytest.mark.parametrize("flags", [("--cells", 0), ("--tau", 2), ("--tol", "nan"), ("--method", "x"), ("--seed", -1)])
def test_bad_flags_exit_with_2(run, flags, capsys):
    run(*flags, status=2)
    assert flags[0] in capsys.readouterr().err


@pytest.mark.long
def test_two_ranks_print_once_and_agree_with_one(run, tmp_path):
    flags = (*TINY, "--method", "sgs", "--max-iterations", 5)
    printed = launch.run(2, DEMO, *flags, "--output", tmp_path / "two", status=1).stdout
    assert printed.count("Results are in") == 1
    for two, one in zip(read(tmp_path / "two"), run(*flags, status=1), strict=True):
        assert two["ranks"] == "2" and float(two["J1"]) == pytest.approx(float(one["J1"]), rel=1e-10)
