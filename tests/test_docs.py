"""Every Python block of the README and the docs runs, and so does every example.

The blocks of a page run as one script. From a block that imports an optional backend up to one
that imports another, blocks belong to that backend's suite; those before any such import are the
page's set-up, and run in each.
"""

import re
import textwrap
from pathlib import Path

import pytest

from tests.support.processes import run_python

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^ *```python[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
IMPORT = re.compile(r"^\s*(?:import|from)\s+(jax|torch|cupy)\b", re.MULTILINE)


def backend_of(code, default):
    found = IMPORT.search(code)
    return found[1] if found else default


def scripts_of(page):
    """Map each backend to the code of the page that its suite runs."""
    set_up, scripts, current = "", {}, None
    for block in map(textwrap.dedent, BLOCK.findall(page)):
        current = backend_of(block, current)
        if current is None:
            set_up += block
        else:
            scripts[current] = scripts.get(current, set_up) + block
    return scripts or ({"numpy": set_up} if set_up else {})


def pages():
    for path in [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]:
        for name, script in scripts_of(path.read_text(encoding="utf-8")).items():
            yield pytest.param(script, id=path.name, marks=pytest.mark.only(name))


def examples():
    for path in sorted(ROOT.glob("docs/examples/*.py")):
        name = backend_of(path.read_text(encoding="utf-8"), "numpy")
        yield pytest.param(path, id=path.name, marks=pytest.mark.only(name))


def test_readme_has_a_code_sample():
    assert scripts_of((ROOT / "README.md").read_text(encoding="utf-8"))


@pytest.mark.parametrize("script", list(pages()))
def test_page_runs(backend, script, tmp_path):
    (tmp_path / "page.py").write_text(script, encoding="utf-8")
    run_python("page.py", cwd=tmp_path)


@pytest.mark.parametrize("path", list(examples()))
def test_example_runs(backend, path, tmp_path):
    run_python(str(path), cwd=tmp_path)
