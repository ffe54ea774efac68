"""The packages' imports run one way."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import metasim


def test_packages_import_each_other_without_a_cycle():
    root, imports = Path(metasim.__file__).parent, defaultdict(set)
    for path in root.rglob("*.py"):
        own = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("metasim."):
                imports[own] |= {node.module.split(".")[1]} - {own}
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("numerics") < order.index("estimators") < order.index("runner") < order.index("cli")
