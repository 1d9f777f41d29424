"""The manual's links lead somewhere, and its examples on files run."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


def anchors(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.S)
    headings = re.findall(r"^#+ (.*)", prose, re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def run_shell(page, folder):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run(["sh", "-ec", "".join(blocks(page, "sh"))], cwd=folder, env=environment, check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_has_its_target(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    assert [
        page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in PAGES[0].read_text()
    ] == []


def test_the_examples_on_files_run(tmp_path, monkeypatch):
    run_shell("docs/python-api.md", tmp_path)
    monkeypatch.chdir(tmp_path)
    exec(
        "".join(blocks("docs/python-api.md", "python") + blocks("docs/factor-file.md", "python")), names := {}
    )
    assert names["meta"]["quality"] == "confirmed"
    assert names["flows"].shape == (372,)


def test_the_example_of_operation_runs(capsys):
    exec("".join(blocks("docs/simulate.md", "python")), {})
    assert capsys.readouterr().out.split() == ["288", "160", "80"]


def test_the_example_of_a_trip_names_the_line(tmp_path):
    run_shell("docs/topology.md", tmp_path)
    assert (tmp_path / "trip/events.jsonl").read_text().count('"topology_change", "grid"') == 2
