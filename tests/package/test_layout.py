import ast
import operator
import re
from pathlib import Path

import gelfand_jax as gj

LAYERS = [
    "errors",
    "core",
    "graph",
    "forward",
    "data",
    "estimation",
    "explicit",
    "diagnostics",
    "likelihoods",
    "strategy",
    "inverse",
    "discovery",
    "analysis",
    "io",
    "plot",
    "cli",
]


def test_imports_point_one_way():
    root = Path(gj.__file__).parent
    files = list(root.glob("*/**/*.py"))
    assert files
    for path in files:
        layer, *below = path.relative_to(root).parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == 1 + len(below) and node.module:
                imported = node.module.split(".")[0]
                assert LAYERS.index(imported) < LAYERS.index(layer), path


def test_the_search_and_its_checks_know_no_kind_of_data():
    root, kinds = Path(gj.__file__).parent, "Spectrum|NDMap|Recording|FrequencyResponse|Measurement"
    files = [*root.glob("strategy/*.py"), *root.glob("diagnostics/*.py")]
    assert files
    for path in files:
        pattern = rf"\b({kinds})\b|likelihoods\.(modal|frequency|wave|measurement)"
        assert not re.search(pattern, path.read_text(encoding="utf-8")), path


def test_every_public_name_is_in_the_manual():
    manual = (Path(__file__).parents[2] / "docs/api.md").read_text(encoding="utf-8")
    for name in gj.__all__:
        for member in getattr(getattr(gj, name), "__all__", [name]):
            assert f"`{member}" in manual, member


def test_the_table_of_the_paper_names_functions_and_tests_that_exist():
    root = Path(__file__).parents[2]
    tests = "".join(path.read_text(encoding="utf-8") for path in root.glob("tests/*/test_*.py"))
    lines = (root / "docs/paper.md").read_text(encoding="utf-8").splitlines()
    rows = [line.split(" | ")[2:] for line in lines if line.startswith("| ")][1:]
    assert rows
    for functions, test in rows:
        assert all(callable(operator.attrgetter(x)(gj)) for x in re.findall("`(.*?)`", functions))
        assert f"def {test.strip('` |')}(" in tests
