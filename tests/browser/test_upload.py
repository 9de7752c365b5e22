"""The upload button in a real browser, with column names that look like markup."""

import os
from pathlib import Path

import nbformat
from playwright.sync_api import expect

from procmpc.course import oven

NAMES = ["<b>x</b>", "$a_b$", "_x", "$c$ & d"]
CELLS = [
    f"""
import procmpc as pm
from procmpc.views import Choice, Panel, Runs, Ticks
from procmpc.views.upload import LogUpload

upload = LogUpload("../data/step_test/{oven.FILE}")
upload""",
    """
model = pm.fit_step_test(upload.log, upload.inputs, upload.outputs)
lp = pm.TargetLP(model, u_cost=1, y_min=0, u_min=-20, u_max=20)
mpc = pm.LinearMPC(model, dt=10, horizon=30, moves=2, move_weight=1)
run = pm.simulate(pm.Cascade(lp, mpc), model, steps=5)
names = list(upload.log)
view = Runs({names[1]: None}, reading=lambda run: " ".join(names))
controls = {"a": Choice(names[1], names, value=names[1]), "b": Ticks(names[1], names)}
display(model, model.with_gain(model.gain), lp.solve(0), lp.sensitivity(0, noise=1), run, mpc.plan)
display(pm.closed_loop_steady_state(mpc, model, y_set=[0, 0]))
Panel(lambda a, b: run, view, title=names[1], controls=controls)""",
]


def test_an_uploaded_log_is_fitted_and_its_names_stay_plain(lab, page, notebook):
    cells = [nbformat.v4.new_code_cell(source.strip()) for source in CELLS]
    chapter = nbformat.read(lab.notebooks / "01_receding_horizon.ipynb", 4)
    book = nbformat.v4.new_notebook(cells=cells, metadata=chapter.metadata)
    nbformat.write(book, lab.notebooks / "upload.ipynb")
    notebook.open("upload")
    notebook.run("run-cell-and-select-next")
    box = page.locator(".procmpc-upload")
    expect(box).to_contain_text(oven.FILE)

    def send(name, content):
        with page.expect_file_chooser() as chooser:
            box.get_by_role("button").click()
        chooser.value.set_files({"name": name, "mimeType": "text/csv", "buffer": content})

    send("twice.csv", b"t,y\n0,1\n0,2\n1,3\n")
    expect(box).to_contain_text("duplicates=")
    expect(box.locator("img")).to_be_hidden()

    log = oven.step_test().set_axis(NAMES, axis=1)
    send("<i>mine.csv", log.to_csv(sep=";", decimal=",").encode("utf-16"))
    expect(box).to_contain_text(f"<i>mine.csv: {len(log)} rows")
    expect(box.locator("img")).to_be_visible()
    ticks = box.get_by_role("checkbox")
    for place in (0, 1, 6, 7):
        ticks.nth(place).check()
    page.locator(".jp-Cell").last.locator(".cm-content").click()
    notebook.run("run-cell")
    expect(page.locator(".procmpc-panel img")).to_be_visible()
    page.wait_for_timeout(2000)  # Mathematics is typeset a moment after an output appears.
    if folder := os.environ.get("PROCMPC_SCREENSHOTS"):
        box.screenshot(path=Path(folder) / "upload.png")

    outputs = page.locator(".jp-OutputArea-output").all()
    assert len(outputs) == 9
    for output in outputs:
        marked = output.locator("mjx-container, i:text('mine'), b:text-is('x')")
        assert marked.count() == 0, output.inner_text()
        assert [name for name in NAMES if name not in output.inner_text()] == []
