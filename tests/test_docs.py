"""The manual's code runs, and its reference is complete."""

import ast
import doctest
import importlib
import pkgutil
import re

import pytest

import jaxfsn
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_code_in_the_manual(page, float32, capsys):
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})
    assert capsys.readouterr().out == "".join(blocks(page, "text"))


def test_code_in_docstrings(float32):
    modules = pkgutil.walk_packages(jaxfsn.__path__, "jaxfsn.")
    results = [doctest.testmod(importlib.import_module(module.name)) for module in modules]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    for name in jaxfsn.__all__:
        members = getattr(getattr(jaxfsn, name), "__all__", None)
        for public in [f"{name}.{member}" for member in members] if members else [name]:
            assert re.search(rf"::: jaxfsn.{public}\n", text), public


def test_imports_point_down_the_table_of_layers():
    table = (ROOT / "docs" / "contributing.md").read_text("utf-8").split("## ")[1]
    rows = [line.split("|")[2] for line in table.splitlines() if line.startswith("|")][2:]
    depth = {name: k for k, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    for path in set((ROOT / "jaxfsn").rglob("*.py")) - {ROOT / "jaxfsn" / "__init__.py"}:
        own = depth[path.relative_to(ROOT / "jaxfsn").parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxfsn"):
                imported = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert all(depth[name] >= own for name in imported), (path.name, imported)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
