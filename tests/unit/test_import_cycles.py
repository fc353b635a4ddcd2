"""No module imports itself through others, not even inside a function or for its types."""

import tomllib
from graphlib import TopologicalSorter

import grimp

from tests import ROOT


def test_the_modules_can_be_put_in_order():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["importlinter"]
    graph = grimp.build_graph(*settings["root_packages"], cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(TopologicalSorter(imports).static_order())  # its CycleError names the cycle
    assert order.index("framefree_shared.errors") < order.index("framefree")
