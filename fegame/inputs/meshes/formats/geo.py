"""Gmsh's geometry scripts, meshed by the gmsh module in a process of its own.

Gmsh has one state for a whole process, and sets signal handlers. Here it would disturb a session of the user's.
"""

import codecs
import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from fegame.errors import InputError
from fegame.inputs.files import decode
from fegame.inputs.meshes.formats import geo_process
from fegame.inputs.meshes.formats.extras import missing_extra
from fegame.inputs.meshes.formats.msh import read_msh
from fegame.inputs.meshes.mesh_file import MeshFile

_LAUNCHER_VARIABLES = ("PMI_", "PMIX_", "OMPI_COMM_")
"""A Gmsh that was built with MPI would take itself for a rank of this job if it saw them."""


def read_geo(path: Path) -> MeshFile:
    environment = {name: value for name, value in os.environ.items() if not name.startswith(_LAUNCHER_VARIABLES)}
    environment["PYTHONPATH"] = os.pathsep.join(map(str, sys.path))
    with TemporaryDirectory() as folder:
        output, report = Path(folder, "mesh.msh"), Path(folder, "report.txt")
        command = [
            sys.executable,
            geo_process.__file__,
            str(_plain_script(path, Path(folder))),
            str(output),
            str(report),
        ]
        process = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, check=False)
        messages = decode(report.read_bytes()).splitlines() if report.exists() else []
        if process.returncode == geo_process.NO_GMSH:
            raise missing_extra("gmsh", "gmsh", "; ".join(messages))
        if process.returncode or not output.exists():
            said = messages or decode(process.stderr).splitlines()[-1:]
            cause = "; ".join(said) or f"it ended early with status {process.returncode}, as it does at `Exit;`"
            raise InputError(f"Gmsh cannot mesh it: {cause}")
        mesh = read_msh(output)
    return replace(mesh, warnings=[*(f"Gmsh says: {message}" for message in messages), *mesh.warnings])


def _plain_script(path: Path, folder: Path) -> Path:
    """The script, or a copy in `folder` if it has a byte-order mark, UTF-16 or line ends that Gmsh does not know."""
    content = path.read_bytes()
    if not (content.startswith(codecs.BOM_UTF8) or re.search(rb"\0|\r(?![\r\n])", content)):
        return path.absolute()
    text = decode(content)
    if re.search(r"\b(Include|Merge|\w+FromFile)\b", text):  # the copy would not find the files beside the script
        raise InputError("Gmsh reads no byte-order mark, UTF-16 or bare carriage returns; save it as plain UTF-8")
    (folder / path.name).write_text(text, "utf-8")
    return folder / path.name
