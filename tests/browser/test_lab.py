"""The book in a real browser, served by the real ``procmpc lab``.

Set PROCMPC_SCREENSHOTS to a folder to keep a screenshot of each panel.
"""

import json
import os
import shutil
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect, sync_playwright

CHAPTERS = sorted((Path(__file__).resolve().parents[2] / "notebooks").glob("[0-9]*.ipynb"))
PATIENCE = 300  # seconds before a wait is taken for a hang
CHROMIUM_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]
KERNEL = "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel"

expect.set_options(timeout=PATIENCE * 1000)


def status(url):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(url, timeout=PATIENCE) as response:
            return response.status
    except urllib.error.HTTPError as error:
        with error:
            return error.code


def wait_for_server(process, runtime, log):
    """Read the address and the token that Jupyter chose."""
    for _ in range(PATIENCE * 5):
        assert process.poll() is None, log.read_text()
        for path in runtime.glob("jpserver-*.json"):
            try:
                info = json.loads(path.read_text())
                if status(f"{info['url']}api/status?token={info['token']}") == 200:
                    return SimpleNamespace(url=info["url"], token=info["token"])
            except (OSError, ValueError):
                pass
        time.sleep(0.2)
    pytest.fail(f"JupyterLab did not start:\n{log.read_text()}")


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    home = tmp_path_factory.mktemp("lab")
    files = {
        # A kernel of the same name that the launcher must not use.
        "data/kernels/python3/kernel.json": {"argv": ["false"], "display_name": "Another Python"},
        # Keep every cell in the page, and ask nothing of the network.
        "config/lab/user-settings/@jupyterlab/notebook-extension/tracker.jupyterlab-settings": {
            "windowingMode": "none"
        },
        "config/lab/user-settings/@jupyterlab/apputils-extension/"
        "notification.jupyterlab-settings": {"fetchNews": "false", "checkForUpdates": False},
    }
    for name, content in files.items():
        (home / name).parent.mkdir(parents=True)
        (home / name).write_text(json.dumps(content))
    environment = {name: value for name, value in os.environ.items() if "JUPYTER" not in name}
    environment |= {
        "JUPYTER_CONFIG_DIR": str(home / "config"),
        "JUPYTER_DATA_DIR": str(home / "data"),
        "JUPYTER_PATH": str(home / "data"),
        "JUPYTER_RUNTIME_DIR": str(home / "runtime"),
    }
    command = [sys.executable, "-m", "procmpc", "lab", "--no-browser", "--ip", "127.0.0.1"]
    command += ["--port=0", "--expose-app-in-browser", "--LabApp.extension_manager=readonly"]
    log = home / "log"
    with (
        log.open("w") as output,
        subprocess.Popen(
            command,
            cwd=home,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
        ) as process,
    ):
        try:
            yield wait_for_server(process, home / "runtime", log)
        finally:
            process.terminate()
            try:
                process.wait(60)
            except subprocess.TimeoutExpired:
                process.kill()


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
        yield playwright.chromium.launch(executable_path=next(found, None), args=CHROMIUM_FLAGS)


@pytest.fixture
def page(browser):
    with browser.new_context(viewport={"width": 1366, "height": 768}) as context:
        context.set_default_timeout(PATIENCE * 1000)
        yield context.new_page()


def test_a_request_without_the_token_is_refused(lab):
    assert lab.token
    assert status(f"{lab.url}api/contents") == 403
    assert status(f"{lab.url}api/contents?token={lab.token}") == 200


def test_the_book_opens_at_its_index(lab, page):
    page.goto(f"{lab.url}?token={lab.token}")
    expect(page.locator(".jp-Notebook h1").first).to_be_visible()
    assert page.evaluate("jupyterapp.shell.currentWidget.context.path") == "notebooks/index.ipynb"


@pytest.mark.parametrize("path", CHAPTERS, ids=lambda path: path.stem)
def test_moving_a_slider_changes_the_picture(lab, page, path):
    page.goto(f"{lab.url}lab/workspaces/{path.stem}/tree/notebooks/{path.name}?token={lab.token}")
    page.wait_for_function(f"{KERNEL}?.status === 'idle'")
    expect(page.locator(".jp-OutputArea img").first).to_be_attached()
    assert "model not found" not in page.locator(".jp-Notebook").inner_text()

    page.evaluate("jupyterapp.commands.execute('notebook:run-all-cells')")
    page.wait_for_function(f"{KERNEL}?.status === 'idle'")
    errors = page.locator(".jp-OutputArea [data-mime-type='application/vnd.jupyter.stderr']")
    assert errors.all_inner_texts() == []

    panels = page.locator(".procmpc-panel")
    expect(panels.first).to_be_visible()
    for count, panel in enumerate(panels.all(), 1):
        image, handle = panel.locator("img"), panel.locator(".noUi-handle").first
        expect(image).to_have_js_property("complete", True)
        panel.evaluate("panel => panel.scrollIntoView({block: 'center'})")
        before = image.get_attribute("src")
        at_top = handle.get_attribute("aria-valuenow") == handle.get_attribute("aria-valuemax")
        handle.press("ArrowLeft" if at_top else "ArrowRight")
        expect(image).not_to_have_attribute("src", before)
        expect(panel).not_to_contain_text("computing…")
        if folder := os.environ.get("PROCMPC_SCREENSHOTS"):
            page.screenshot(path=Path(folder) / f"{path.stem}-{count}.png")

        assert not panel.locator(".procmpc-error").is_visible(), panel.inner_text()
        expect(handle).to_be_in_viewport(ratio=0.99, timeout=10_000)
        expect(image).to_be_in_viewport(ratio=0.99, timeout=10_000)
        clipped = panel.locator(".widget-label, .widget-readout").evaluate_all(
            "all => all.filter(e => e.scrollWidth > e.clientWidth + 1).map(e => e.textContent)"
        )
        assert clipped == []
    page.evaluate(f"{KERNEL}.shutdown()")
