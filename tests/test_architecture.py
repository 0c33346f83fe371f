"""Rules of the layout that `lint-imports` cannot state."""

import ast
import graphlib
from collections import Counter
from pathlib import Path

import qbjax

PACKAGE = Path(qbjax.__file__).parent
FILES = {".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): file for file in PACKAGE.rglob("*.py")}
MODULES = {name.removesuffix(".__init__"): ast.parse(file.read_bytes()) for name, file in FILES.items()}
OF_THE_STANDARD_LIBRARY = {"_asdict", "_exit", "_fields", "_make", "_replace"}


def nodes(tree, kind):
    return [node for node in ast.walk(tree) if isinstance(node, kind)]


def is_private(name):
    return name.startswith("_") and not name.startswith("__") and name not in OF_THE_STANDARD_LIBRARY


def foreign_private_names(tree):
    """Those that a module reads from another. A subclass may use its parents' through `self`."""
    own = {node.name for node in nodes(tree, ast.FunctionDef)}
    own |= {node.target.id for node in nodes(tree, ast.AnnAssign) if isinstance(node.target, ast.Name)}
    own |= {node.attr for node in nodes(tree, ast.Attribute) if isinstance(node.ctx, ast.Store)}
    read = [x.attr for x in nodes(tree, ast.Attribute) if ast.unparse(x.value) not in ("self", "cls", "super()")]
    imported = [alias.name for node in nodes(tree, ast.ImportFrom) for alias in node.names]
    return [name for name in (*imported, *(name for name in read if name not in own)) if is_private(name)]


def test_what_another_module_uses_has_no_underscore():
    assert foreign_private_names(ast.parse("from a import _b\nc._d + self._e")) == ["_b", "_d"]
    assert {name: found for name, tree in MODULES.items() if (found := foreign_private_names(tree))} == {}


def test_no_class_name_is_defined_twice():
    names = Counter(node.name.lstrip("_") for tree in MODULES.values() for node in nodes(tree, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions, and those for type checking alone, count too."""

    def imported(node):
        inner = [f"{node.module}.{alias.name}" for alias in node.names]
        return {name if name in MODULES else node.module for name in inner} & MODULES.keys() - {"qbjax"}

    graph = {name: set().union(*map(imported, nodes(tree, ast.ImportFrom))) for name, tree in MODULES.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())  # it raises an error that names the circle
    assert order.index("qbjax.dsge.solution") < order.index("qbjax.dsge.model")


def test_every_module_says_what_it_is():
    assert [name for name, tree in MODULES.items() if not ast.get_docstring(tree)] == ["qbjax.__main__"]
