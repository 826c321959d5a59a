"""Every sample of the README and the manual runs, and prints and draws what its page shows."""

import re

import pytest

import lsq_xp
from tests.support.manual import PAGES, PICTURES, ROOT, SAMPLE, run, samples_of
from tests.support.processes import run_python

TEXTS = {page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8") for page in PAGES}
PICTURE = re.compile(r"!\[[^]]+\]\((?:[./\w]*/)?pictures/([^)]+)\)")
#: A row of a table whose first two cells are code: their call, and ours.
TRANSLATION = re.compile(r"^\| `([^`]+)` \| `([^`]+)` \|", re.MULTILINE)
TRANSLATED = "docs/coming-from.md"


def scripts():
    for name, text in TEXTS.items():
        for backend, samples in samples_of(text).items():
            yield pytest.param(name, samples, id=name, marks=pytest.mark.only(backend))


def comparisons(text):
    """Code that checks each row. The other libraries' iterative fits stop at about five digits."""
    rows = TRANSLATION.findall(text)
    assert len(rows) == len(re.findall(r"^\| `", text, re.MULTILINE)) > 0
    return [
        f"np.testing.assert_allclose({ours}, {theirs}, rtol=1e-4, atol=1e-7, err_msg={ours!r})"
        for theirs, ours in rows
    ]


@pytest.mark.parametrize(("name", "samples"), list(scripts()))
def test_page_shows_what_its_samples_give(backend, name, samples, tmp_path):
    checks = comparisons(TEXTS[name]) if name == TRANSLATED else []
    printed = run([sample["code"] for sample in samples] + checks, tmp_path)
    assert printed[: len(samples)] == [sample["output"] or "" for sample in samples]
    assert {path.name for path in tmp_path.glob("*.png")} == set(PICTURE.findall(TEXTS[name]))


@pytest.mark.parametrize("name", TEXTS)
def test_no_sample_or_output_is_overlooked(name):
    assert not re.search(r"```\s*(py|text)", SAMPLE.sub("", TEXTS[name]))


def test_pictures_are_those_that_pages_show():
    shown = {picture for text in TEXTS.values() for picture in PICTURE.findall(text)}
    assert shown == {path.name for path in PICTURES.glob("*.png")}


def test_readme_has_a_sample_and_links_that_lead_somewhere():
    assert samples_of(TEXTS["README.md"])
    links = re.findall(r"\]\(([^)#:]+)[)#]", TEXTS["README.md"])
    assert links
    assert [link for link in links if not (ROOT / link).exists()] == []


def test_reference_has_every_public_name():
    pages = (text for name, text in TEXTS.items() if name.startswith("docs/reference/"))
    listed = re.findall(r"^::: lsq_xp\.(\w+)$", "".join(pages), re.MULTILINE)
    assert sorted(listed) == sorted([*lsq_xp.__all__, "xarray"])


@pytest.mark.only("numpy")
def test_demo_runs(backend, tmp_path):
    run_python(str(ROOT / "docs" / "examples" / "fertility.py"), cwd=tmp_path)
    assert (tmp_path / "build" / "fertility.png").exists()
