import ast
import graphlib
import re
from pathlib import Path

import wfhub
from wfhub.cli.main import main

ROOT = Path(wfhub.__file__).parent
LAYERS = ["runtime", "molecules", "orbitals", "ansatz", "vmc", "training", "hub", "settings"]
LAYERS += [
    "wavefunction",
    "storage",
    "results",
    "reports",
    "calculation",
    "workflows",
    "ase",
    "cli",
]


def imports():
    """For each of our modules, those of ours that it imports."""
    paths = [path for path in ROOT.rglob("*.py") if not path.name.startswith("__")]
    files = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in paths}
    graph = {}
    for name, path in files.items():
        found = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                found |= {node.module, *(f"{node.module}.{x.name}" for x in node.names)}
            elif isinstance(node, ast.Import):
                found |= {x.name for x in node.names}
        graph[name] = {other for other in files if f"wfhub.{other}" in found}
    return graph


def test_imports_point_one_way_and_form_no_circle():
    def rank(module):
        top, dot, _ = module.partition(".")
        return LAYERS.index(top) if dot or top in LAYERS else -1

    graph = imports()
    assert "calculation.stages" in graph["calculation.procedure"]
    assert [(a, b) for a in graph for b in graph[a] if rank(b) > rank(a)] == []
    graphlib.TopologicalSorter(graph).prepare()


def test_nothing_below_the_workflows_names_a_command_or_asks_for_one():
    def faults(folder):
        for path in (ROOT / folder).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                is_name = isinstance(node, ast.Constant) and node.value in commands
                if is_name or (isinstance(node, ast.Compare) and ".command" in ast.unparse(node)):
                    yield path.name, ast.unparse(node)

    commands = {path.stem for path in ROOT.glob("workflows/[a-z]*.py")}
    assert ("scan.py", "'scan'") in faults("workflows")
    assert [x for folder in LAYERS[: LAYERS.index("workflows")] for x in faults(folder)] == []


def test_a_command_that_computes_has_a_file_of_its_name():
    names = {path.stem for path in ROOT.glob("workflows/[a-z]*.py")}
    assert names == main.commands.keys() & set(wfhub.__all__)
    for name in names:
        assert getattr(wfhub, name).__module__ == f"wfhub.workflows.{name}"


def test_every_public_name_resolves():
    assert [getattr(wfhub, name).__name__ for name in wfhub.__all__] == wfhub.__all__


def test_the_page_of_python_names_has_them_all():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    assert [
        name for name in wfhub.__all__ if not re.search(rf"^{name}\(|`{name}`", page, re.M)
    ] == []
