import ast
from pathlib import Path

import gelfand_jax as gj

LAYERS = ["errors", "core", "graph", "forward", "inverse", "analysis", "io", "plot", "cli"]


def test_imports_point_one_way():
    root = Path(gj.__file__).parent
    files = list(root.glob("*/*.py"))
    assert files
    for path in files:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == 2 and node.module:
                assert LAYERS.index(node.module.split(".")[0]) < LAYERS.index(path.parent.name), (
                    path
                )


def test_every_public_name_is_in_the_manual():
    manual = (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8")
    for name in gj.__all__:
        for member in getattr(getattr(gj, name), "__all__", [name]):
            assert f"`{member}" in manual, member
