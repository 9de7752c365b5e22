"""The real ``procmpc lab`` on this machine, and a browser to drive it."""

import json
import os
import shutil
import subprocess
import sys
import time
import urllib.error
import urllib.request
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect, sync_playwright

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
                    return SimpleNamespace(url=info["url"], token=info["token"], status=status)
            except (OSError, ValueError):
                pass
        time.sleep(0.2)
    pytest.fail(f"JupyterLab did not start:\n{log.read_text()}")


@pytest.fixture(scope="session")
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
            server = wait_for_server(process, home / "runtime", log)
            server.notebooks = home / "procmpc-book" / "notebooks"
            yield server
        finally:
            process.terminate()
            try:
                process.wait(60)
            except subprocess.TimeoutExpired:
                process.kill()


@pytest.fixture(scope="session")
def browser():
    with sync_playwright() as playwright:
        found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
        yield playwright.chromium.launch(executable_path=next(found, None), args=CHROMIUM_FLAGS)


@pytest.fixture
def page(browser):
    with browser.new_context(viewport={"width": 1366, "height": 768}) as context:
        context.set_default_timeout(PATIENCE * 1000)
        yield context.new_page()


@pytest.fixture
def notebook(lab, page):
    """Opens a notebook of the reader's copy and runs it. Its kernel ends with the test."""

    def wait():
        page.wait_for_function(f"{KERNEL}?.status === 'idle'")

    def open_(name):
        page.goto(f"{lab.url}lab/workspaces/{name}/tree/notebooks/{name}.ipynb?token={lab.token}")
        wait()

    def run(command="run-all-cells"):
        page.evaluate(f"jupyterapp.commands.execute('notebook:{command}')")
        wait()
        errors = page.locator(".jp-OutputArea [data-mime-type='application/vnd.jupyter.stderr']")
        assert errors.all_inner_texts() == []

    yield SimpleNamespace(open=open_, run=run)
    page.evaluate(f"{KERNEL}?.shutdown()")
