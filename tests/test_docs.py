"""Every example in the README and the docs runs, and the reference names every export."""

import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import jaxrare
import jaxrare.plot

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("notebooks").symlink_to(ROOT / "notebooks")
    names = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)
    pyplot.close("all")
    assert "rare" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(), flags=re.DOTALL)
    for file, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not heading or heading in anchors(target), f"{file}#{heading}"


def test_documented_experiments_exist():
    prose = "".join(page.read_text() for page in PAGES)
    index = (ROOT / "experiments" / "README.md").read_text()
    names = re.findall(r"-m experiments\.([\w.]+)", prose) + re.findall(r"\| `(\w+\.\w+)", index)
    paths = [ROOT / "experiments" / f"{name.replace('.', '/')}.py" for name in names]
    assert len(paths) > 20 and [path for path in paths if not path.exists()] == []


def test_the_reference_is_complete():
    text = (ROOT / "docs" / "reference.md").read_text()
    modules = (
        jaxrare,
        jaxrare.copulas,
        jaxrare.plot,
        jaxrare.potentials,
        jaxrare.samplers,
        jaxrare.theory,
        jaxrare.tuning,
    )
    assert [name for module in modules for name in module.__all__ if f"`{name}" not in text] == []
    statuses = (ROOT / "docs" / "estimates.md").read_text()
    assert [status for status in jaxrare.Status if f"`{status}`" not in statuses] == []
