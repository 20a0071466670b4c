"""No circle of imports between files, and no module reads another's private names."""

import ast
import graphlib

from tests.support import ROOT

# Python's own names that begin with an underscore and are public.
DOCUMENTED = {"_replace", "_asdict", "_fields", "_make", "_exit"}


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {
    module_name(path): ast.parse(path.read_text("utf-8"))
    for path in (ROOT / "malariajax").rglob("*.py")
}


def imports_of(tree):
    """Each `from module import name` of the package's own, wherever in the file it stands."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("malariajax"):
            yield from ((node.module, alias.name) for alias in node.names)


def is_private(name):
    return name.startswith("_") and not name.startswith("__") and name not in DOCUMENTED


def names_defined_in(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.id if isinstance(node, ast.Name) else node.attr


def test_imports_form_no_circle():
    graph = {}
    for module, tree in MODULES.items():
        imported = ((f"{source}.{name}", source) for source, name in imports_of(tree))
        graph[module] = {whole if whole in MODULES else source for whole, source in imported}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_no_module_reads_private_names_of_another():
    found = []
    for module, tree in MODULES.items():
        found += [(module, name) for _, name in imports_of(tree) if is_private(name)]
        own = set(names_defined_in(tree))
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and is_private(node.attr) and node.attr not in own:
                is_inherited = ast.unparse(node.value) in ("self", "super()")
                found += [] if is_inherited else [(module, ast.unparse(node))]
    assert found == []
