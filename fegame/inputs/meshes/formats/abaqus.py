"""Abaqus input files, through meshio. Element sets, surfaces and node sets are the groups.

meshio reads one plain spelling of the format, and misreads others in silence: it stops at a comment among the data,
keeps only the last *NODE card and the last set of a name, and gives an *ELEMENT card's set to the wrong card.
So it gets the nodes and elements in that plain spelling, with each list of labels as a set of its own.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from io import StringIO
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from fegame.errors import InputError
from fegame.inputs.meshes.cells import facets_of_node_sets
from fegame.inputs.meshes.formats.abaqus_cards import Card, read_cards
from fegame.inputs.meshes.formats.elements import meshio_blocks, side_blocks
from fegame.inputs.meshes.formats.extras import read_with_meshio
from fegame.inputs.meshes.mesh_file import SUPPORTED, Block, Group, MeshFile

_PLANE = "(CPS|CPEG?|CAX|CGAX|DCAX|DCC?2D|AC2D|ACAX|M3D|R3D|SFM3D|DS|S)"
_SOLID = "(C|DCC?|AC)3D"
_LINE = "(T2D|T3D|DCC?1D|AC1D|R2D)"
_TYPES = {
    # For each shape, a type that meshio knows, and all those that differ from it only in their physics.
    "T3D2": f"{_LINE}2|B[23][13]",
    "T3D3": f"{_LINE}3|B[23]2",
    "CPS3": f"{_PLANE}3|STRI3",
    "CPE6": f"{_PLANE}6|STRI65",
    "CPS4": f"{_PLANE}4",
    "S9R5": f"{_PLANE}9",
    "C3D4": f"{_SOLID}4",
    "C3D10": f"{_SOLID}10",
    "C3D8": f"{_SOLID}8",
}
_SIDES = {
    "triangle": [[1, 2], [2, 3], [3, 1]],
    "quadrilateral": [[1, 2], [2, 3], [3, 4], [4, 1]],
    "tetrahedron": [[1, 2, 3], [1, 2, 4], [2, 3, 4], [1, 3, 4]],
    "hexahedron": [[1, 2, 3, 4], [5, 6, 7, 8], [1, 2, 5, 6], [2, 3, 6, 7], [3, 4, 7, 8], [1, 4, 5, 8]],
}
_MEMBERS = {"NSET": "node", "ELSET": "element"}
_MOVING_OR_GENERATING = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "INSTANCE"}
"""With data lines, these make the mesh another than the listed nodes and elements."""


@dataclass
class _Set:
    """An element set, a node set or a surface."""

    name: str
    is_internal: bool
    parts: list[tuple[str, int]] = field(default_factory=list)
    """The lists that it unites: meshio's name for each, and the side of its elements that is meant, or 0."""


def read_abaqus(path: Path) -> MeshFile:
    cards = read_cards(path)
    _check_flat(cards)
    plain = _PlainFile(cards)
    mesh = read_with_meshio("abaqus", StringIO(plain.text()))
    whole = meshio_blocks(mesh)

    blocks, node_sets = list(whole), defaultdict[Group, list[np.ndarray]](list)
    for name, parts in plain.groups():
        for key, side in parts:
            if key in mesh.point_sets:
                node_sets[name].append(mesh.point_sets[key])
            else:
                blocks += _element_blocks(mesh, whole, key, side, name)
    united = {name: np.concatenate(lists) for name, lists in node_sets.items()}
    return MeshFile(mesh.points, [*blocks, *facets_of_node_sets(blocks, united)], warnings=plain.warnings)


def _element_blocks(mesh: Any, whole: list[Block], key: str, side: int, name: str) -> Iterator[Block]:
    for block, cells, rows in zip(whole, mesh.cells, mesh.cell_sets[key], strict=True):
        if len(rows) and side:
            yield from side_blocks(block.shape, cells.data[rows], np.full(len(rows), side), _SIDES, name)
        elif len(rows):
            yield Block(block.shape, block.nodes[rows], (name,))


def _check_flat(cards: list[Card]) -> None:
    advice = "write it without parts and assemblies, and with every node and element listed"
    keywords = [card.keyword for card in cards]
    if max(keywords.count("PART"), keywords.count("INSTANCE")) > 1:
        raise InputError(f"it has several parts or instances; {advice}")
    for card in cards:
        is_curvilinear = card.keyword == "NODE" and card.options.get("SYSTEM", "R").upper() != "R"
        if is_curvilinear or (card.keyword in _MOVING_OR_GENERATING and card.lines):
            raise InputError(f"its *{card.keyword} card moves or generates nodes or elements; {advice}")


class _PlainFile:
    """The cards as meshio reads them right, and which of its sets make up each of the user's."""

    def __init__(self, cards: list[Card]) -> None:
        self.warnings: list[str] = []
        self._nodes: list[str] = []
        self._elements: dict[str, list[str]] = {}  # by type, since meshio searches every card for each list's labels
        self._lists: list[str] = []
        self._defined: dict[str, list[int]] = {"node": [], "element": []}
        self._used: dict[str, set[int]] = {"node": set(), "element": set()}
        self._sets: dict[tuple[str, str, str], _Set] = {}  # by keyword, scope and name in upper case
        # A set in the part is another than the assembly's of the same name, and is called "instance.name" there.
        self._instance = next((card.options.get("NAME", "") for card in cards if card.keyword == "INSTANCE"), "part")
        self._scope = ""
        for card in cards:
            self._take(card)

    def text(self) -> str:
        self._check_labels()
        # A coordinate that is left out is zero, and a direction may follow the three.
        nodes = [",".join([word.strip() or "0" for word in f"{line},,".split(",")[:4]]) for line in self._nodes]
        return "\n".join(["*NODE", *nodes, *chain(*self._elements.values()), *self._lists, ""])

    def groups(self) -> Iterator[tuple[str, list[tuple[str, int]]]]:
        outer = {name for _, scope, name in self._sets if not scope}
        for (_, scope, name), each in self._sets.items():
            if not each.is_internal:
                yield f"{scope}.{each.name}" if scope and name in outer else each.name, each.parts

    def _check_labels(self) -> None:
        """meshio would let the second of two labels win, and pass over an element that a set names in vain."""
        for kind, labels in self._defined.items():
            if len(set(labels)) < len(labels):
                raise InputError(f"it defines {kind} {Counter(labels).most_common(1)[0][0]} twice")
            if unknown := self._used[kind].difference(labels):
                raise InputError(f"it uses {kind} {min(unknown)}, which it does not define")

    def _take(self, card: Card) -> None:
        if card.keyword in ("PART", "INSTANCE", "END PART", "END INSTANCE"):
            self._scope = "" if card.keyword.startswith("END") else self._instance
        elif card.keyword == "NODE":
            self._nodes += card.lines
            self._defined["node"] += [int(row[0]) for row in card.rows()]
            if "NSET" in card.options:
                self._extend("NSET", card, self._parts("NSET", [row[0] for row in card.rows()]))
        elif card.keyword == "ELEMENT" and card.lines:
            plain_type, nodes = _plain_type(card.options.get("TYPE", ""))
            words = [word for row in card.rows() for word in row]
            self._elements.setdefault(plain_type, [f"*ELEMENT, TYPE={plain_type}"]).append(",".join(words))
            rows = np.array(words, np.int64).reshape(-1, 1 + nodes)
            self._defined["element"] += rows[:, 0].tolist()
            self._used["node"].update(np.unique(rows[:, 1:]).tolist())
            if "ELSET" in card.options:
                self._extend("ELSET", card, self._parts("ELSET", words[:: 1 + nodes]))
        elif card.keyword == "NSET" and "ELSET" in card.options:
            self.warnings.append(f"the node set {card.options.get('NSET')!r} is left out: it does not list its nodes")
        elif card.keyword in ("NSET", "ELSET"):
            rows_of_words = (
                [self._generated(card.keyword, row) for row in card.rows()]
                if "GENERATE" in card.options
                else card.rows()
            )
            words = [word for row in rows_of_words for word in row]
            self._extend(card.keyword, card, self._parts(card.keyword, words))
        elif card.keyword == "SURFACE":
            self._take_surface(card)

    def _take_surface(self, card: Card) -> None:
        kind, rows = card.options.get("TYPE", "ELEMENT").upper(), card.rows()
        if kind == "NODE":
            self._extend("NAME", card, self._parts("NSET", [row[0] for row in rows]))
        elif kind == "ELEMENT" and all(re.fullmatch(r"(?i)[SE]\d|SPOS|SNEG", "".join(row[1:2])) for row in rows):
            members = defaultdict(list)
            for member, face, *_ in rows:
                members[int(face[1]) if face[1].isdigit() else 0].append(member)  # a shell's face is all of it
            for side, words in members.items():
                self._extend("NAME", card, [(key, side) for key, _ in self._parts("ELSET", words)])
        else:
            self.warnings.append(f"the surface {card.options.get('NAME')!r} is left out: it does not list its faces")

    def _generated(self, keyword: str, row: list[str]) -> list[str]:
        """The labels in a range, which may span gaps in the numbering."""
        first, last, step = map(int, [*row, "1"][:3])
        wanted = range(first, last + 1, step)
        return [str(label) for label in self._defined[_MEMBERS[keyword]] if label in wanted]

    def _extend(self, option: str, card: Card, parts: list[tuple[str, int]]) -> None:
        name = card.options[option]
        # Names ignore letter case, so the first spelling serves for all.
        spelling = next((each.name for key, each in self._sets.items() if key[2] == name.upper()), name)
        known = _Set(spelling, "INTERNAL" in card.options and option != "NAME")
        self._sets.setdefault((option, self._scope, name.upper()), known).parts += parts

    def _parts(self, keyword: str, words: list[str]) -> list[tuple[str, int]]:
        """The lists that these labels and names of earlier sets stand for."""
        labels, parts = [], []
        prefix = f"{self._instance}.".upper()
        for word in map(str.upper, words):
            name = word.removeprefix(prefix)
            scopes = [self._instance] if name != word else [self._scope, self._instance]
            if name.isdigit():
                labels.append(name)
            elif found := [self._sets[key] for scope in scopes if (key := (keyword, scope, name)) in self._sets]:
                parts += found[0].parts
            else:
                raise InputError(f"it uses the set {word!r}, which it has not defined")
        if labels:
            self._used[_MEMBERS[keyword]].update(map(int, labels))
            parts.append((f"list{len(self._lists)}", 0))
            self._lists.append(f"*{keyword}, {keyword}={parts[-1][0]}\n{','.join(labels)}")
        return parts


def _plain_type(spelling: str) -> tuple[str, int]:
    """The type to give meshio, and its number of nodes."""
    for plain, pattern in _TYPES.items():
        if re.fullmatch(f"({pattern})([A-Z]+5?)?", spelling.upper()):
            return plain, int(re.findall(r"\d+", plain.removesuffix("R5"))[-1])
    if re.fullmatch(f"{_SOLID}27[A-Z]*", spelling.upper()):
        raise InputError("meshio reads no 27-node hexahedra from Abaqus files; save the mesh as .msh")
    raise InputError(f"its element type {spelling!r} is not supported; {SUPPORTED}")
