"""Every Python snippet of the manual and every script in demos/ runs, and the manual is whole."""

import inspect
import re
import shlex

import pytest
from helpers import require_gmsh
from processes import ROOT, run

import basix_hdiv_hier as hh
from basix_hdiv_hier import cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def name(path):
    return path.name


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page, "python")], ids=name)
def test_snippets(page, tmp_path):
    """A page's snippets continue one another."""
    source = "\n".join(snippets(page, "python"))
    if "import gmsh" in source:
        require_gmsh()
    run("-c", source, cwd=tmp_path)


@pytest.mark.parametrize("script", sorted((ROOT / "demos").glob("*.py")), ids=name)
def test_demo(script, tmp_path):
    if "import gmsh" in script.read_text():
        require_gmsh()
    assert run(script, cwd=tmp_path).stdout


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_and_commands(page):
    for target in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text()):
        assert (page.parent / target).exists()
    shell, makefile = "\n".join(snippets(page, "sh")), (ROOT / "Makefile").read_text()
    for target in re.findall(r"^make ([a-z-]+)", shell, re.M):
        assert f"\n{target}:" in makefile
    for arguments in re.findall(r"(?<![\w-])hdiv-hier ((?:demo|conditioning).*)", shell):
        assert cli._parser().parse_args(shlex.split(arguments, comments=True)).command


def test_the_reference_has_every_name_and_argument():
    reference = (ROOT / "docs/api.md").read_text()
    for public in hh.__all__:
        assert f"`{public}" in reference
        value = getattr(hh, public)
        if not (inspect.isclass(value) and issubclass(value, Exception)):
            entry = reference[reference.index(f"`{public}(") :].split("`")[1]
            assert [
                p for p in inspect.signature(value).parameters if not re.search(rf"\b{p}\b", entry)
            ] == []
