"""`python -m fegame DEMO [flags]` runs one of the demos."""

import runpy
import sys
from pathlib import Path

from mpi4py import MPI


def demo_scripts() -> dict[str, Path]:
    """The demos by name. A wheel has them inside the package, a checkout beside it."""
    package = Path(__file__).resolve().parent
    directory = package / "demos" if (package / "demos").is_dir() else package.parent / "demos"
    return {script.stem: script for script in sorted(directory.glob("[!_.]*.py"))}


def main(arguments: list[str]) -> int:
    scripts = demo_scripts()
    name = arguments[0] if arguments else None
    if name in scripts:
        script = scripts[name]
        # As for `python demos/NAME.py`, so that a demo can import its siblings.
        sys.path.insert(0, str(script.parent))
        sys.argv = [str(script), *arguments[1:]]
        runpy.run_path(str(script), run_name="__main__")
        return 0

    usage = f"usage: python -m fegame DEMO [flags]\ndemos: {', '.join(scripts)}\nDEMO --help lists a demo's flags."
    wants_help = name in ("-h", "--help")
    if MPI.COMM_WORLD.rank == 0:
        if wants_help:
            print(usage, flush=True)
        else:
            cause = "name a demo" if name is None else f"there is no demo named {name!r}"
            print(f"error: {cause}\n{usage}", file=sys.stderr, flush=True)
    return 0 if wants_help else 2


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
