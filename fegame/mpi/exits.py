"""How the process ends: with no rank left waiting after a failure, and quietly when nobody reads its output."""

import atexit
import os
import select
import signal
import sys
import threading
import time
from types import CodeType, TracebackType
from typing import Any

from mpi4py import MPI

EXIT_PATIENCE = 10.0
"""The seconds for which a rank that exits with a failure waits for the others to do so too."""

_POLL_SECONDS = 0.002  # Short beside an exit, and long enough to leave the core to other ranks.
_FORWARDING_SECONDS = 0.2  # On an abort, a launcher drops the output that it has not yet passed on.
_UNASSIGNED_TOOLS = (4, 3)  # Of `sys.monitoring`. The others are meant for debuggers, coverage and profilers.
_STANDARD_OUTPUT = 1


def end_quietly_on_closed_output() -> None:
    """For `python script.py | head`. PETSc reports SIGPIPE as a crash, and Python as a BrokenPipeError."""
    pythons_handler = signal.getsignal(signal.SIGPIPE)  # Python does not know that PETSc has replaced it.
    if pythons_handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGPIPE, pythons_handler)
    print_traceback = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
        if not (isinstance(error, BrokenPipeError) and _output_is_closed()):
            print_traceback(kind, error, traceback)

    sys.excepthook = hook
    atexit.register(_discard_unread_output)


def abort_on_uncaught_errors() -> None:
    """An uncaught error or a lone `sys.exit(1)` ends the whole job: the other ranks may be waiting for this one."""
    if not MPI.Is_initialized() or MPI.Is_finalized() or MPI.COMM_WORLD.size == 1:
        return
    print_traceback = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
        try:
            print_traceback(kind, error, traceback)
        finally:
            _abort(1)

    sys.excepthook = hook
    _watch_for_exit()


def _output_is_closed() -> bool:
    output = select.poll()
    output.register(_STANDARD_OUTPUT, select.POLLERR | select.POLLHUP)
    return any(events & (select.POLLERR | select.POLLHUP) for _, events in output.poll(0))


def _discard_unread_output() -> None:
    """Python's last flush would otherwise complain."""
    if _output_is_closed():
        os.dup2(os.open(os.devnull, os.O_WRONLY), _STANDARD_OUTPUT)


def _watch_for_exit() -> None:
    """Python shows an exit status to no hook. From 3.12 on, it can be seen leaving the outermost frame."""
    monitoring: Any = getattr(sys, "monitoring", None)
    free = [tool for tool in _UNASSIGNED_TOOLS if monitoring and monitoring.get_tool(tool) is None]
    if not free:
        return

    def unwinding(_code: CodeType, _offset: int, error: BaseException) -> None:
        if isinstance(error, SystemExit) and error.code not in (None, 0):
            main = threading.main_thread()
            outermost = sys._getframe(1).f_back is None  # noqa: SLF001
            if outermost and threading.current_thread() is main and main.is_alive():
                _leave_together(error)  # Now: `atexit` would come only after all other threads have ended.

    monitoring.use_tool_id(free[0], "fegame")
    monitoring.register_callback(free[0], monitoring.events.PY_UNWIND, unwinding)
    monitoring.set_events(free[0], monitoring.events.PY_UNWIND)


def _leave_together(request: SystemExit) -> None:
    if MPI.Is_finalized():
        return
    everyone, deadline = MPI.COMM_WORLD.Ibarrier(), time.monotonic() + EXIT_PATIENCE
    while not everyone.Test():
        if time.monotonic() > deadline:
            _abort_alone(request)
        time.sleep(_POLL_SECONDS)


def _abort_alone(request: SystemExit) -> None:
    status = request.code if isinstance(request.code, int) else 1
    if not isinstance(request.code, int):
        print(request.code, file=sys.stderr)  # As Python would have.
    print(f"fegame: rank {MPI.COMM_WORLD.rank} exited alone with status {status}; aborting", file=sys.stderr)
    _abort(status)


def _abort(status: int) -> None:
    try:
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(_FORWARDING_SECONDS)
    finally:
        if not MPI.Is_finalized():
            MPI.COMM_WORLD.Abort(status)
