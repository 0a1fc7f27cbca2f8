"""The sections of a Gmsh file, and the numbers in them, text or binary."""

import re

import numpy as np

from fegame.errors import InputError
from fegame.inputs.files import decode
from fegame.inputs.meshes.mesh_file import are_whole

_FORMAT = re.compile(rb"\$MeshFormat\s+([\d.]+)\s+([01])\s+([48])\s")


class Numbers:
    """A section's numbers, taken from the front."""

    def __init__(self, body: bytes, binary: bool) -> None:
        self._binary = binary
        self._data = np.frombuffer(body, np.uint8) if binary else np.fromstring(body, sep=" ")

    def take(self, kind: np.dtype, count: int) -> np.ndarray:
        size = int(count) * (kind.itemsize if self._binary else 1)
        if not 0 <= size <= len(self._data):
            raise ValueError("a section holds fewer numbers than it announces")
        taken, self._data = self._data[:size], self._data[size:]
        if self._binary:
            taken = taken.view(kind)
        if kind.kind in "fV":
            return taken
        if not are_whole(taken):
            raise ValueError("a label or a count is not a whole number")
        return taken.astype(np.int64)

    def rest(self, kind: np.dtype) -> np.ndarray:
        return self.take(kind, len(self._data) // (kind.itemsize if self._binary else 1))

    def finish(self) -> None:
        if len(self._data):
            raise ValueError("a section holds more numbers than it announces")


class Sections:
    def __init__(self, content: bytes) -> None:
        header = _FORMAT.search(content)
        if header is None or header[2] == b"0":
            content = decode(content).encode()
            header = _FORMAT.search(content)
        if header is None:
            raise InputError(
                "this is not a Gmsh mesh: it has no $MeshFormat. A geometry script's name must end in .geo"
            )
        self.version = float(header[1])
        self.binary = header[2] == b"1"
        self.size_type = np.dtype(f"<u{header[3].decode()}")
        self._content = content
        if self.binary and self.body("MeshFormat")[-4:] != b"\1\0\0\0":
            raise InputError("this binary file is big-endian or has had its line ends converted; save it again")

    def __contains__(self, name: str) -> bool:
        return self._start(name) is not None

    def body(self, name: str) -> bytes:
        start = self._start(name)
        end = -1 if start is None else self._content.find(f"$End{name}".encode(), start)
        if end < 0:
            raise InputError(f"its ${name} section is missing or cut short: the file is truncated or holds no mesh")
        return self._content[start:end].removesuffix(b"\n")

    def numbers(self, name: str) -> Numbers:
        return Numbers(self.body(name), self.binary)

    def counted_numbers(self, name: str) -> tuple[int, Numbers]:
        """Version 2 begins a section with a count in text, even in a binary file."""
        count, _, body = self.body(name).lstrip().partition(b"\n")
        return int(count), Numbers(body, self.binary)

    def _start(self, name: str) -> int | None:
        heading = re.search(rf"\${name}[ \t\r]*\n".encode(), self._content)
        return heading.end() if heading else None
