"""The strings by which a file names a method and the parts of its run. They belong to the format: never change one."""

from collections.abc import Iterator
from typing import Any, get_type_hints

from petsc4py.PETSc import Vec

from fegame.core.game import Point
from fegame.methods.many_rows.method import ManyRows
from fegame.methods.method import Method
from fegame.methods.moreau_yosida.method import MoreauYosida
from fegame.methods.multi_admm import MultiADMM
from fegame.methods.self_tuned.method import SelfTuned
from fegame.methods.sequential.method import Sequential
from fegame.methods.sgs_apalm import SGSAPALM
from fegame.methods.working_set.method import WorkingSet

ALGORITHMS: dict[type[Method], str] = {
    WorkingSet: "WorkingSet",
    Sequential: "Sequential",
    SelfTuned: "SelfTuned",
    ManyRows: "ManyRows",
    SGSAPALM: "SGSAPALM",
    MultiADMM: "MultiADMM",
    MoreauYosida: "MoreauYosida",
}

BRANCH = "point/states"
"""The dataset of `Point.branch`."""


def algorithm_of(method: Method) -> str:
    """Says which kind of run can resume a file. A user's subclass goes by its own name."""
    return ALGORITHMS.get(type(method), type(method).__name__)


def takes_over(method: Method, algorithm: str) -> bool:
    """Whether a method goes on from the point in another's file: older files have `SelfTuned` for many rows."""
    return isinstance(method, ManyRows) and algorithm == ALGORITHMS[SelfTuned]


def vectors_of_point(point: Point) -> Iterator[tuple[str, Vec]]:
    yield from _numbered("strategies", point.strategies)
    yield "multiplier", point.multiplier


def vectors_of_state(state: Any) -> Iterator[tuple[str, Vec]]:
    for name, attribute in _stored_fields(state):
        value = getattr(state, attribute)
        if isinstance(value, list):
            yield from _numbered(name, value)
        elif isinstance(value, Vec):
            yield name, value


def numbers_of_state(state: Any) -> Iterator[tuple[str, str]]:
    """The name of each number in the file, and the attribute of `state` that holds it."""
    for name, attribute in _stored_fields(state):
        if not isinstance(getattr(state, attribute), list | Vec):
            yield name, attribute


def _stored_fields(state: Any) -> list[tuple[str, str]]:
    """Each field's `StoredAs` name, and its own."""
    hints = {} if state is None else get_type_hints(type(state), include_extras=True)
    return [(hint.__metadata__[0].name, attribute) for attribute, hint in hints.items()]


def _numbered(name: str, vectors: list[Vec]) -> Iterator[tuple[str, Vec]]:
    return ((f"{name}/{number}", vector) for number, vector in enumerate(vectors))
