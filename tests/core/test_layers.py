"""Imports point down the layers only."""

import ast
from pathlib import Path

import torchmeso

LAYERS = [
    {"errors", "_limits", "_report", "_checks", "_progress", "_warning", "_autodiff", "_tracing", "_gaussian"},
    {"_mixture", "points", "_cubature"},
    {"laws", "_fit", "_systems"},
    {"_methods", "_emulate", "_classic", "_transport"},
    {"_linear"},
    {"_propagation"},
    {"_inference", "_reliability", "_study", "_storage", "_aliases"},
    {"models", "plot"},
]
LAYER = {name: number for number, names in enumerate(LAYERS) for name in names}
ROOT = Path(torchmeso.__file__).parent


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("torchmeso."))


def test_no_import_points_up():
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        home = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for part in imported_parts(path):
            assert LAYER[part] <= LAYER[home], f"{path} imports {part}"
