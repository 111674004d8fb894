"""Every example in the manual and in the docstrings."""

import doctest
import importlib
import pkgutil
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxchain as jc
from jaxchain._cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TEXTS = {page.name: page.read_text(encoding="utf-8") for page in PAGES}
CONSOLES = {
    f"{name}-{number}": re.findall(r"^\$ jaxchain (.*)", block, re.MULTILINE)
    for name, text in TEXTS.items()
    for number, block in enumerate(re.findall(r"```console\n(.*?)```", text, re.DOTALL))
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name != "README.md"))
        for name, text in TEXTS.items()
        if ">>>" in text and name != "api.md"  # Its examples are the docstrings'.
    ],
)
def test_python_examples(name):
    examples = doctest.DocTestParser().get_doctest(TEXTS[name], {}, name, name, 0)
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples).failed == 0


@pytest.mark.parametrize("block", CONSOLES)
@pytest.mark.slow
def test_commands(block, capsys):
    assert CONSOLES[block]
    for line in CONSOLES[block]:
        main(shlex.split(line))
        assert capsys.readouterr().out
        for name in re.findall(r"--(?:out|plot) (\S+)", line):
            written = Path(name).read_bytes()
            assert written.count(b"\n") > 1 if name.endswith(".csv") else len(written) > 1000


@pytest.mark.slow
def test_docstrings():
    names = [found.name for found in pkgutil.walk_packages(jc.__path__, "jaxchain.")]
    modules = [importlib.import_module(name) for name in names if not name.endswith("__main__")]
    failed, attempted = map(sum, zip(*map(doctest.testmod, modules), strict=True))
    assert failed == 0 and attempted > 10


def test_the_reference_is_that_of_the_docstrings():
    written = importlib.import_module("reference").page()
    assert TEXTS["api.md"] == written, "Run scripts/reference.py."


def test_links():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", TEXTS[page.name]):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_readme_gives_the_atlas_scripts_command():
    """scripts/check_install.py runs it, and checks the result."""
    command = importlib.import_module("atlas").COMMAND
    assert f"`jaxchain {command.partition(' --engine')[0]}`" in TEXTS["README.md"]
