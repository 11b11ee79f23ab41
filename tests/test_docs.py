import re
import shlex
import subprocess
import sys

import promises
import pytest
from helpers import ROOT

import torchlat as tl
from torchlat.cli import _help, _parser, main
from torchlat.gauge._observables import _BY_DIMENSION

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
HOW_TO = ("first-run.md", "unfreeze.md", "susceptibility.md", "cluster.md", "own-code.md")
HOW_TO += ("fermions.md", "analyze.md")
SHRUNK = ["lattice=4^4", "steps=2", "thermalisation=1", "equilibration=0", "heatbath.repeat=1"]
SHRUNK += ["build.budget=1", "local.blocks=1", "rounds=1"]


def run_shrunk(line):
    """A command of a page, with what makes it last for hours overridden."""
    words = shlex.split(line)[1:]
    if words[0] in ("run", "estimate") and words[1].startswith("su3"):
        words += SHRUNK
    if words[1] == "u1_quickstart":
        words += ["steps=2", "build.budget=2"]
    if words[1] == "su3_staggered":
        words += [
            "algorithm=plain",
            "hmc.length=0.1",
            "hmc.levels=[]",
            "hmc.target_acceptance=null",
        ]
        words += ["steps=1", "fermions.force_tolerance=0.1"]
    assert main([re.sub(r"^steps=\d{3,}", "steps=3", word) for word in words]) == 0


@pytest.mark.filterwarnings("ignore:the bias has not converged")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchlat.run._trial._LEAST_SECONDS", 0.1)
    text, namespace = page.read_text(), {}
    for language, example in re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(example, namespace)
        for line in re.findall(r"^torchlat [^#\n]*", example, re.MULTILINE):
            _parser().parse_args(shlex.split(line)[1:])
            if page.name in HOW_TO:
                run_shrunk(line)
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_table_of_a_study_ends_before_the_next_begins(page):
    ends = [name == "end" for name in re.findall(r"<!-- (.*?) -->", page.read_text())]
    assert ends == [False, True] * (len(ends) // 2)


def test_every_public_name_has_a_docstring_in_the_reference():
    listed = re.findall(r"::: torchlat\.(\S+)", (ROOT / "docs" / "reference.md").read_text())
    assert set(listed) >= set(tl._LAYERS)
    for module in listed:
        for name in promises.find(module).__all__:
            value = promises.find(f"{module}.{name}")
            assert not callable(value) or not (value.__doc__ or f"{name}(").startswith(f"{name}(")


def test_studies_use_public_names_only():
    for study in (ROOT / "tools" / "studies").glob("*.py"):
        assert re.findall(r"\w\._[a-z]\w*", study.read_text()) == [], study.name


@pytest.mark.parametrize("command", promises.flags(_parser()))
def test_each_help_has_an_example_that_parses(command, capsys):
    with pytest.raises(SystemExit):
        main([*command.split(), "--help"])
    (example,) = re.findall(r"example:\n  torchlat (.*)", capsys.readouterr().out)
    assert example.startswith(command)
    _parser().parse_args(shlex.split(example))


def test_the_help_lists_every_observable():
    assert set(_help.OBSERVABLES) == {*_BY_DIMENSION[4], "wilson_NxM"}


@pytest.mark.parametrize(
    ("code", "slow"),
    [
        ("import torchlat.cli as c; c._parser()", {"torch", "numpy"}),
        ("from torchlat import *", {"lightning", "matplotlib", "tensorboard"}),
    ],
)
def test_importing_leaves_the_slow_libraries_out(code, slow):
    code = f"import sys; {code}; print(list({slow} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
