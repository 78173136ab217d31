"""The README, the manual and the examples run as written, and the layers stay in order."""

import ast
import doctest
import runpy
import sys

import pytest

from .datasets import ROOT, papers_file

PAGES = [ROOT / "README.rst", *sorted((ROOT / "docs").glob("*.rst"))]
LAYERS = [
    "errors", "notes", "parallel", "blocks", "data", "engine", "inference", "moments",
    "weighting", "estimation",
    "diagnostics", "results", "models", "plain", "saved", "simulation", "__init__",
]  # fmt: skip


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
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


def test_imports_point_down():
    for path in (ROOT / "ipt_models").rglob("*.py"):
        parts = path.relative_to(ROOT / "ipt_models").with_suffix("").parts
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                assert LAYERS.index(node.module.split(".")[0]) < LAYERS.index(parts[0]), path
