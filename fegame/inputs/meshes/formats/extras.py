"""The optional libraries that some formats need."""

import importlib
from types import ModuleType
from typing import Any

from fegame.errors import InputError


def missing_extra(module: str, extra: str, cause: object) -> InputError:
    return InputError(f'this format needs {module}, which cannot be imported ({cause}): pip install "fegame[{extra}]"')


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing_extra(module, extra, error) from None


def read_with_meshio(file_format: str, source: Any) -> Any:
    """A `meshio.Mesh`. This calls the format's own reader, because `meshio.read` ends the process on an error."""
    meshio = import_extra("meshio", "meshio")
    try:
        return getattr(meshio, file_format).read(source)
    except MemoryError:
        raise
    except Exception as error:  # meshio reports a damaged file by whatever it happens to run into
        raise InputError(f"meshio cannot read it, so it may be damaged or truncated: {error!r}") from None
