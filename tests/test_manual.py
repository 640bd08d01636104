"""The manual's code and links, and the notebooks."""

import logging
import re
import runpy

import nbclient
import nbformat
import pyadjoint
import pytest
from helpers import ENVIRONMENT, HANG, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
@pytest.mark.quick_cases(1)
def test_code_samples_run(page, tmp_path, monkeypatch, caplog):
    """Every solve converges, whether it gets a name or not, unless its sample cuts it short."""
    monkeypatch.chdir(tmp_path)
    variables, results = {}, []
    with pyadjoint.set_working_tape(), caplog.at_level(logging.INFO, "dcocp"):
        for sample in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
            caplog.clear()
            exec(sample, variables)
            endings = [record.args[0] for record in caplog.records if record.funcName == "log_ending"]
            cut_short = ["max_iterations"] * sample.count("max_iterations=")
            assert [status for status in endings if status != "converged"] == cut_short, sample
            assert endings or ".solve(" not in sample, sample
            results += [value for value in variables.values() if isinstance(getattr(value, "converged", None), bool)]
    assert results
    assert all(result.converged for result in results)


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page():
    assert all(f"](docs/{page.name})" in PAGES[0].read_text() for page in PAGES[1:])


def test_the_gallery_has_a_small_picture_of_every_demo():
    """If not, run scripts/gallery.py with the demo's name."""
    gallery = runpy.run_path(ROOT / "scripts/gallery.py")
    assert gallery["page"]() == (ROOT / "docs/gallery.md").read_text()
    assert {path.stem for path in gallery["PICTURES"].glob("*.png")} == set(gallery["demos"]())
    assert all(path.stat().st_size < 200_000 for path in gallery["PICTURES"].iterdir())


def test_the_api_reference_is_current():
    assert runpy.run_path(ROOT / "scripts/api_reference.py")["page"]() == (ROOT / "docs/api.md").read_text()


@pytest.mark.parametrize("name", ["tour", "choosing_beta"])
@pytest.mark.slow
def test_notebooks_run_and_repeat(name, tmp_path):
    """Every cell runs twice, and must show the same both times, apart from timings."""
    notebook = nbformat.read(ROOT / f"notebooks/{name}.ipynb", as_version=4)
    code = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    notebook.cells = [nbformat.v4.new_code_cell(source) for source in code for _ in range(2)]
    environment = {name: value for name, value in ENVIRONMENT.items() if name != "MPLBACKEND"}
    client = nbclient.NotebookClient(notebook, timeout=HANG, startup_timeout=HANG, iopub_timeout=HANG)
    client.execute(cwd=tmp_path, env=environment)

    def shown(cell):
        data = [output.data for output in cell.outputs if "data" in output]
        return [item.get("image/png") or re.sub(r"[\d.]+ s\b", "", item["text/plain"]) for item in data]

    outputs = list(map(shown, notebook.cells))
    assert outputs[::2] == outputs[1::2]
    kinds = {kind for cell in notebook.cells for output in cell.outputs for kind in output.get("data", {})}
    assert {"image/png", "text/html"} <= kinds
    for cell in notebook.cells:
        if "animate()" in cell.source:  # a player, and no still beside it
            (player,) = (output.data for output in cell.outputs if "data" in output)
            assert player["text/html"].count("data:image/png") > 1
