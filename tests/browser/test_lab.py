"""The book in a real browser, served by the real ``procmpc lab``.

Set PROCMPC_SCREENSHOTS to a folder to keep a screenshot of each panel.
"""

import os
from pathlib import Path

import pytest
from playwright.sync_api import expect

CHAPTERS = sorted((Path(__file__).resolve().parents[2] / "notebooks").glob("[0-9]*.ipynb"))
# From the key, or the Run button, until the new picture has loaded. It is recorded, and not tested.
STOPWATCH = """panel => {
    let start;
    for (const act of ["keydown", "click"])
        panel.addEventListener(act, event => start = event.timeStamp, true);
    panel.querySelector("img").onload = event =>
        panel.dataset.milliseconds = Math.round(event.timeStamp - start);
}"""
# The address of the picture also changes when it is merely dimmed.
PIXELS = """image => {
    if (!image.complete) return null;
    const canvas = document.createElement("canvas");
    [canvas.width, canvas.height] = [image.naturalWidth, image.naturalHeight];
    canvas.getContext("2d").drawImage(image, 0, 0);
    return canvas.toDataURL();
}"""
CHANGED = f"([image, before]) => ![null, before].includes(({PIXELS})(image))"


def test_a_request_without_the_token_is_refused(lab):
    assert lab.token
    assert lab.status(f"{lab.url}api/contents") == 403
    assert lab.status(f"{lab.url}api/contents?token={lab.token}") == 200


def test_the_book_opens_at_its_index(lab, page):
    page.goto(f"{lab.url}?token={lab.token}")
    expect(page.locator(".jp-Notebook h1").first).to_be_visible()
    assert page.evaluate("jupyterapp.shell.currentWidget.context.path") == "notebooks/index.ipynb"


@pytest.mark.parametrize("path", CHAPTERS, ids=lambda path: path.stem)
def test_moving_a_slider_changes_the_picture(notebook, page, path):
    notebook.open(path.stem)
    expect(page.locator(".jp-OutputArea img").first).to_be_attached()
    assert "model not found" not in page.locator(".jp-Notebook").inner_text()

    notebook.run()

    panels = page.locator(".procmpc-panel")
    expect(panels.first).to_be_visible()
    for count, panel in enumerate(panels.all(), 1):
        image, handle = panel.locator("img"), panel.locator(".noUi-handle").first
        panel.evaluate("panel => panel.scrollIntoView({block: 'center'})")
        before = page.wait_for_function(PIXELS, arg=image.element_handle()).json_value()
        panel.evaluate(STOPWATCH)
        at_top = handle.get_attribute("aria-valuenow") == handle.get_attribute("aria-valuemax")
        handle.press("ArrowLeft" if at_top else "ArrowRight")
        if (run := panel.get_by_role("button", name="Run", exact=True)).count():
            expect(panel).to_contain_text("Press Run")
            run.click()
        page.wait_for_function(CHANGED, arg=[image.element_handle(), before], polling=250)
        expect(panel).not_to_contain_text("computing…")
        expect(panel).not_to_contain_text("Press Run")
        if folder := os.environ.get("PROCMPC_SCREENSHOTS"):
            page.screenshot(path=Path(folder) / f"{path.stem}-{count}.png")
            with (Path(folder) / "moves.csv").open("a") as log:
                print(path.stem, count, panel.get_attribute("data-milliseconds"), sep=",", file=log)

        assert not panel.locator(".procmpc-error").is_visible(), panel.inner_text()
        expect(handle).to_be_in_viewport(ratio=0.99, timeout=10_000)
        expect(image).to_be_in_viewport(ratio=0.99, timeout=10_000)
        clipped = panel.locator(".widget-label, .widget-readout").evaluate_all(
            "all => all.filter(e => e.scrollWidth > e.clientWidth + 1).map(e => e.textContent)"
        )
        assert clipped == []
