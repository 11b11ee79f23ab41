import re
import subprocess
import sys

import pytest
from helpers import ROOT

import torchlat as tl

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(), {}
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(example, namespace)
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text()
    modules = [
        tl,
        tl.analysis,
        tl.bias,
        tl.flows,
        tl.gauge,
        tl.io,
        tl.kernels,
        tl.lattice,
        tl.run,
        tl.samplers,
    ]
    modules += [tl.analysis.exact_u1, tl.gauge.stout_recursion]
    assert [
        name for module in modules for name in module.__all__ if not re.search(rf"\b{name}\b", page)
    ] == []


def test_importing_leaves_the_slow_libraries_out():
    slow = {"lightning", "matplotlib", "tensorboard"}
    code = f"import sys, torchlat.cli._runs; print(list({slow} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
