"""The manual's code runs, and its reference is complete."""

import ast
import doctest
import importlib
import pkgutil
import re

import pytest

import jaxfsn
from tests import switch_off
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_code_in_the_manual(page, float32, capsys):
    programs = blocks(page, "python")
    # The README's examples each stand alone. Those of a manual's page build on one another.
    for program in programs if page.name == "README.md" else ["\n".join(programs)]:
        exec(compile(program, page.name, "exec"), {})
    assert capsys.readouterr().out == "".join(blocks(page, "text"))


def test_code_in_docstrings(float32):
    modules = pkgutil.walk_packages(jaxfsn.__path__, "jaxfsn.")
    results = [doctest.testmod(importlib.import_module(module.name)) for module in modules]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


def test_the_reference_lists_every_public_name():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "reference").iterdir())
    for name in jaxfsn.__all__:
        members = getattr(getattr(jaxfsn, name), "__all__", None)
        for public in [f"{name}.{member}" for member in members] if members else [name]:
            assert re.search(rf"::: jaxfsn.{public}\n", text), public


def test_imports_point_down_the_table_of_layers():
    table = (ROOT / "docs" / "contributing.md").read_text("utf-8").split("## Source layout")[1]
    table = table.split("## ")[0]
    rows = [line.split("|")[2] for line in table.splitlines() if line.startswith("|")][2:]
    depth = {name: k for k, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    for path in set((ROOT / "jaxfsn").rglob("*.py")) - {ROOT / "jaxfsn" / "__init__.py"}:
        own = depth[path.relative_to(ROOT / "jaxfsn").parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxfsn"):
                imported = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert all(depth[name] >= own for name in imported), (path.name, imported)


def test_the_gallery_shows_every_example():
    text = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    assert set(re.findall(r"examples/(\w+\.py)", text)) == {
        path.name for path in (ROOT / "examples").glob("*.py")
    }


def test_source_files_that_the_manual_names_exist():
    for page in PAGES:
        for name in re.findall(r"`(?:jaxfsn/)?((?:_\w+|glm)/[\w/]+\.py)`", page.read_text("utf-8")):
            assert (ROOT / "jaxfsn" / name).exists(), (page.name, name)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_table_of_safeguards_names_constants_and_tests_that_exist():
    for module, name, _, test in switch_off.safeguards():
        path, function = re.match(r"(.*)::(\w+)", test).groups()
        assert hasattr(module, name), name
        assert f"def {function}(" in (ROOT / "tests" / path).read_text("utf-8"), test
