"""What `progress=` shows, where, and when."""

import sys
import threading
import time
from types import SimpleNamespace

from mpi4py import MPI

import pytest
from diffusion import Diffusion

import fegame
from fegame.core import display
from fegame.core.pulse import pulse, showing

ERASE = "\r\x1b[K"


def game():
    return fegame.FiniteGame([1], lambda x: x - 1)


@pytest.fixture
def terminal(capsys, monkeypatch):
    """Call it to make the captured streams pass for a terminal."""

    def pretend(stderr=True):
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
        monkeypatch.setattr(sys.stderr, "isatty", lambda: stderr)

    return pretend


def wait_for(text, stream, capsys):
    """All that was written until the display's thread wrote this text."""
    written, deadline = "", time.monotonic() + 30
    while text not in written:
        assert time.monotonic() < deadline, written
        time.sleep(0.01)
        written += getattr(capsys.readouterr(), stream)
    return written


@pytest.mark.parametrize("progress", [None, False])
def test_a_log_gets_nothing_unasked(progress, capsys, monkeypatch):
    monkeypatch.setattr(display, "PATIENCE", 0)
    fegame.solve(game(), progress=progress, callback=lambda _: None)
    assert capsys.readouterr() == ("", "")


def test_a_log_gets_plain_lines_when_asked(capsys):
    fegame.solve(Diffusion().game(progress=True), progress=True)
    out, err = capsys.readouterr()
    assert out.startswith("building the game: ") and "\nworking set: iteration 1, KKT residual " in out
    assert "\x1b" not in out and err == ""


def test_lines_keep_coming_without_a_pulse(capsys, monkeypatch):
    monkeypatch.setattr(display, "FIRST_PAUSE", 0.01)
    with showing(True, MPI.COMM_SELF, "work"):
        pulse("sweep", 1, 2000)
        pulse("sweep", 1500, 2000)
        assert wait_for("1,500 of 2,000", "out", capsys).startswith("work: sweep 1 of 2,000, ")


@pytest.mark.parametrize("progress, patience, shown", [(None, 1e9, False), (None, 0, True), (False, 0, False)])
def test_a_terminal_gets_a_live_line_after_a_while(progress, patience, shown, terminal, capsys, monkeypatch):
    terminal()
    monkeypatch.setattr(display, "PATIENCE", patience)
    fegame.solve(game(), progress=progress, callback=lambda _: print("the user's line", file=sys.stderr))
    out, err = capsys.readouterr()
    assert out == "" and ("iteration 1, KKT residual" in err) == shown
    # What stays on the screen is what follows the last erasure in each line.
    assert {line.rpartition(ERASE)[2] for line in err.split("\n")} == {"the user's line", ""}
    assert not any(thread.name == "fegame progress" for thread in threading.enumerate())


@pytest.mark.parametrize("stderr_is_terminal", [False, True])
def test_the_live_line_needs_both_streams_on_a_terminal(stderr_is_terminal, terminal, capsys):
    terminal(stderr_is_terminal)
    fegame.solve(game(), progress=True, callback=lambda _: None)
    assert ("\x1b" in "".join(capsys.readouterr())) == stderr_is_terminal


def test_only_rank_0_shows_anything(capsys):
    with showing(True, SimpleNamespace(rank=1), "work"):
        fegame.solve(game())
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("inner, start", [(None, "outer: "), (True, "self-tuned"), (False, "")])
def test_none_joins_an_outer_display(inner, start, capsys, monkeypatch):
    monkeypatch.setattr(display, "FIRST_PAUSE", 1e9)
    with showing(True, MPI.COMM_SELF, "outer"):
        fegame.solve(game(), progress=inner)
    out = capsys.readouterr().out
    assert out.startswith(start) and bool(out) == bool(start)


def test_bad_values_are_refused():
    with pytest.raises(fegame.InputError, match="progress must be None, True or False, not 'yes'"):
        fegame.solve(game(), progress="yes")
    with pytest.raises(fegame.InputError, match="progress must be None, True or False, not 1"):
        Diffusion().game(progress=1)
