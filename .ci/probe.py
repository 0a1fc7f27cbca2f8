"""Print what the running Python offers: `dolfinx`, `wheel`, or the reason why it will not do.

With --installed, the wheel is no way out: only a working DOLFINx counts.
"""

import importlib.util
import platform
import sys
import sysconfig
from pathlib import Path


def release(version):
    return tuple(int(part) for part in version.split(".")[:2])


def installed_dolfinx():
    if release(platform.python_version()) < (3, 10):
        return "has DOLFINx, but is older than Python 3.10"
    try:
        from mpi4py import MPI  # noqa: F401

        import dolfinx
        import numpy as np
        from petsc4py import PETSc
    except Exception as error:
        return f"has a DOLFINx that does not load: {error}"
    if release(dolfinx.__version__) < (0, 9):
        return f"has DOLFINx {dolfinx.__version__}, older than 0.9"
    if PETSc.ScalarType is not np.float64:
        return "has a DOLFINx whose scalars are not real and of double precision"
    return "dolfinx"


def binary_wheel():
    libc, version = platform.libc_ver()
    if (platform.system(), platform.machine(), libc) != ("Linux", "x86_64", "glibc") or release(version) < (2, 34):
        return "is not on x86-64 Linux with glibc 2.34 or later"
    if release(platform.python_version()) < (3, 12):
        return "is older than Python 3.12"
    if sysconfig.get_config_var("Py_GIL_DISABLED"):
        return "is a free-threaded build"
    return "wheel"


def verdict():
    if importlib.util.find_spec("ensurepip") is None:
        return "cannot create environments (on Debian and Ubuntu: apt install python3-venv)"
    if not Path(sysconfig.get_path("include"), "Python.h").is_file():
        return "lacks the headers that forms are compiled with (on Debian and Ubuntu: apt install python3-dev)"
    if importlib.util.find_spec("dolfinx") is None:
        return binary_wheel()
    found = installed_dolfinx()
    # A new environment does not see an unsuitable DOLFINx, so the wheel may still do.
    return "wheel" if found != "dolfinx" and binary_wheel() == "wheel" else found


if __name__ == "__main__":
    print(installed_dolfinx() if "--installed" in sys.argv else verdict())
