"""The code in the manual runs, and the reference is current."""

import re
import shutil

import pytest

import gpuops

from support import PHOTOS, ROOT, python

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name
)
def test_code_in_the_manual(page, tmp_path, monkeypatch):
    (tmp_path / "photos").mkdir()
    shutil.copy(PHOTOS / "text.png", tmp_path / "photos")
    monkeypatch.chdir(tmp_path)
    for name in ("_factories", "_loaded"):
        monkeypatch.setattr(
            gpuops.backends.registry, name, dict(getattr(gpuops.backends.registry, name))
        )
    code = "\n".join(code_of(page))
    assert "assert " in code or page.name == "README.md"
    exec(code, {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_gallery_is_current():
    script = "import make_gallery; print(make_gallery.page(), end='')"
    page = python("-X", "utf8", "-c", script, cwd=ROOT / "docs").stdout
    assert page == (ROOT / "docs/gallery.md").read_text("utf-8")


def test_the_reference_is_current():
    assert python(ROOT / "docs/make_reference.py").stdout == (ROOT / "docs/operators.md").read_text(
        "utf-8"
    ), "run: make docs"
