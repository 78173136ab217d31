"""The README, the manual and the examples run as written, and the layers stay in order."""

import ast
import doctest
import inspect
import re
import runpy
import sys
from graphlib import TopologicalSorter
from unittest.mock import patch

import pytest

import ipt_models
from ipt_models.calls.questions import QUESTIONS
from ipt_models.moments.family import FAMILIES
from ipt_models.weighting.methods import METHODS

from .datasets import ROOT, papers_file

PAGES = [ROOT / "README.rst", *sorted((ROOT / "docs").rglob("*.rst"))]
LAYERS = [
    "errors", "notes", "blocks", "data", "engine", "inference", "moments", "weighting",
    "estimation", "diagnostics", "results", "calls", "models", "saved", "simulation", "__init__",
]  # fmt: skip


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_pages(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    # A page may register a method or a family of its own.
    with patch.dict(METHODS), patch.dict(FAMILIES):
        assert doctest.testfile(str(page), False, optionflags=flags, encoding="utf-8").failed == 0


@pytest.mark.parametrize(
    ("script", "needs", "printed"),
    [
        ("card", None, "-0.2009"),
        ("job_training", None, "1794"),
        ("wage_gap", "nlsy79_earlytest", "-0.1837 (0.0356)  -0.1837 (0.0356)"),
        ("wage_distribution", "nlsy79_wages", "-0.1052 (0.0298)  -0.1052 (0.0298)"),
    ],
)
def test_examples(script, needs, printed, capsys, monkeypatch, tmp_path):
    if needs:
        monkeypatch.setenv("IPT_MODELS_DATA", str(papers_file(needs).parent.resolve()))
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [script])
    runpy.run_path(str(ROOT / "examples" / f"{script}.py"))
    assert printed in capsys.readouterr().out


def imports():
    """Each module's own imports, wherever in the file they stand."""
    paths = {
        path.relative_to(ROOT / "ipt_models").with_suffix("").parts: path
        for path in (ROOT / "ipt_models").rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        graph[module] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert "ipt_models" not in ast.unparse(node), f"{path} must import relatively"
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (
                    *module[: -node.level],
                    *(node.module or "").split(".")[: bool(node.module) * 9],
                )
                found = {base, (*base, "__init__"), *((*base, each.name) for each in node.names)}
                graph[module] |= (found & set(paths)) - {module}
    return graph


def test_imports_point_down():
    for module, used in imports().items():
        for other in used:
            assert LAYERS.index(other[0]) <= LAYERS.index(module[0]), (module, other)


def test_imports_form_no_circle():
    assert len(list(TopologicalSorter(imports()).static_order())) == len(imports())


@pytest.mark.parametrize("name", [*sorted(QUESTIONS), "IPT", "AIPW"])
def test_help_explains_every_argument(name):
    function = getattr(ipt_models, name)
    parameters = inspect.signature(function).parameters
    entries = re.findall(r"^([\w, ]+) : .*\n    \S", function.__doc__, re.MULTILINE)
    assert set(parameters) == {each for entry in entries for each in entry.split(", ")}
    assert "weights" in parameters and "options" not in parameters
