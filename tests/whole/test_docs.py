"""Run the code of the README, and of each page after it."""

import contextlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, WORLD

import dolfinx_rb as rb

PAGES = sorted((ROOT / "docs").glob("*.md"))
KINDS = (rb.Problem, rb.TransientProblem, rb.Model, rb.ParameterSpace)
EVERYWHERE = ("mpi.md", "tutorial.md")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def execute(page, names):
    exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), names)
    return names


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=p.name, marks=[] if p.name in EVERYWHERE else pytest.mark.slow)
        for p in PAGES
        if blocks(p, "python")
    ],
)
def test_code(page, folder):
    with contextlib.chdir(folder):
        names = execute(ROOT / "README.md", {})
        answer, truth = names["answer"], names["problem"].outputs([2, 30])["left"]
        assert abs(answer.outputs["left"] - truth) <= answer.output_bounds["left"] < 1e-6
        execute(page, {} if page.name == "tutorial.md" else names)
        env = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}"}
        env["PYTHONPATH"] = str(ROOT)  # The command of this tree, whichever one is installed.
        for line in "".join(blocks(page, "console")).splitlines() * (WORLD.size == 1):
            subprocess.run(line.removeprefix("$ "), shell=True, check=True, env=env, timeout=60)


@pytest.mark.serial
def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *PAGES]:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


@pytest.mark.serial
def test_every_public_name_is_documented():
    text = (ROOT / "docs" / "api.md").read_text()
    names = [name for module in (rb, rb.greedy, rb.stability, rb.plot) for name in module.__all__]
    names += [name for kind in KINDS for name in vars(kind)]
    assert [name for name in names if name[0] != "_" and name not in text] == []
