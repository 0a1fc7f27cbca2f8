"""The Python in the README and the tutorial runs as it is printed."""

import re
import shutil

import pytest
from launch import ROOT


def script_of(page):
    """The page with all but its Python blocks blanked, so that a traceback gives the page's line numbers."""
    parts = re.split(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)
    assert len(parts) > 1, f"{page} has no Python block"
    return "".join(part if i % 2 else "\n" * (part.count("\n") + 1) for i, part in enumerate(parts))


@pytest.mark.parametrize(
    ("page", "promised_files"),
    [("README.md", []), ("docs/tutorial.md", ["rod.png", "plate.png", "plate.xdmf", "plate.xdmf.h5"])],
)
def test_the_code_of_a_page_runs(page, promised_files, tmp_path, monkeypatch):
    for folder in ("demos", "docs/examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    exec(compile(script_of(ROOT / page), ROOT / page, "exec"), {"__name__": "__main__"})
    for name in promised_files:
        assert (tmp_path / "results" / name).stat().st_size > 0
