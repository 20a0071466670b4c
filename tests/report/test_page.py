"""The page, in a real browser."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import malariajax as mj
from tests.runs.grids import MODEL, VARY
from tests.small_model import problem
from tests.support import same_worker

pytestmark = same_worker("small")

NAMES = ["</script><img src=x onerror=alert(1)>", r"[red]$\x$", "=1+1", "Côte d'Ivoire"]


@pytest.fixture
def visit():
    """Opens a page on a phone's screen. Any message, dialog or request fails the test."""
    events = []
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))

        def visit(path):
            page, address = (
                browser.new_page(viewport={"width": 390, "height": 800}),
                Path(path).resolve().as_uri(),
            )
            for kind in ("console", "pageerror", "dialog"):
                page.on(kind, lambda event: events.append(event))
            page.on("request", lambda r: r.url == address or events.append(r.url))
            page.goto(address)
            assert page.evaluate("document.documentElement.scrollWidth") <= 390
            assert page.evaluate("[...document.images].every((image) => image.naturalWidth)")
            return page

        yield visit
        browser.close()
    assert not events


def test_sorting_picking_and_names_that_stay_text(command, visit):
    pd.DataFrame({"name": NAMES, "beta": [0.4, 0.2, 1e300, 0.3]}).to_csv("a.csv", index=False)
    done = command("solve --scenarios a.csv --report a.html --out b.csv", MODEL)
    assert done.status == 1
    assert all(name in done.out for name in NAMES)
    page, column = visit("a.html"), "#pick tbody td:first-child"
    assert page.locator(column).all_text_contents() == NAMES
    assert "=1+1" in page.inner_text("#failures")
    for order in ([1, 3, 0, 2], [0, 3, 1, 2]):
        page.locator("#pick").get_by_role("button", name="cost", exact=order[0] == 1).first.click()
        assert page.locator(column).all_text_contents() == [NAMES[row] for row in order]

    page.locator(column).nth(1).click()
    assert NAMES[3] in page.inner_text("#plan figcaption")
    assert f"0 to {mj.load('b.csv').controls[3].max().item():.3g}" in page.inner_text("#plan")


def test_a_hundred_thousand_scenarios_make_a_small_page(tmp_path, visit):
    result = mj.run("solve", problem, vary=VARY).isel(scenario=np.arange(100_000) % 24)
    mj.write_report(result, tmp_path / "a.html")
    assert (tmp_path / "a.html").stat().st_size < 2e6
    assert "Showing 1,000 of 100,000 scenarios" in visit(tmp_path / "a.html").inner_text("main")
