"""The static site, built afresh and opened from its files with no network."""

import subprocess
import sys
from pathlib import Path

import pytest
from playwright.sync_api import expect

import procmpc as pm

ROOT = Path(__file__).resolve().parents[2]
PAGES = ["index", "docs/published", "site/reference"]
PAGES += [f"notebooks/{path.stem}" for path in sorted(ROOT.glob("notebooks/*.ipynb"))]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("build") / "site"
    command = [sys.executable, "-m", "sphinx", "-q", "-W", "-c", "site", ".", str(folder)]
    subprocess.run(command, cwd=ROOT, check=True)
    return folder.as_uri()


@pytest.fixture
def page(page):
    page.context.set_offline(True)
    return page


@pytest.mark.parametrize("name", PAGES)
def test_a_page_shows_its_maths_and_pictures_and_fits_a_phone(site, page, name):
    page.goto(f"{site}/{name}.html")
    page.evaluate("window.MathJax?.startup.promise")
    assert page.locator(".math:not(:has(mjx-container))").all_inner_texts() == []
    assert page.locator("mjx-merror").all_text_contents() == []
    assert page.evaluate("[...document.images].every(image => image.naturalWidth)")
    page.set_viewport_size({"width": 390, "height": 844})
    assert page.evaluate("document.documentElement.scrollWidth") == 390


def test_the_reference_has_every_public_name_and_what_it_returns(site, page):
    page.goto(f"{site}/site/reference.html")
    shown = set(page.locator("dt.sig .sig-name").all_inner_texts())
    for module in (pm, pm.plants, pm.studies, pm.views):
        assert {name for name in module.__all__ if callable(getattr(module, name))} <= shown
    assert {"FittedModel", "Plan", "make_step"} <= shown


def test_the_search_finds_a_chapter(site, page):
    page.goto(f"{site}/search.html?q=turnpike")
    expect(page.locator("ul.search")).to_contain_text("Cyclic operation")
