"""What import-linter's contracts leave open: a circle inside one package's own files."""

from graphlib import TopologicalSorter

import grimp


def test_no_module_imports_itself_by_any_route():
    # grimp counts imports inside functions and under TYPE_CHECKING too.
    graph = grimp.build_graph("fdaf", "testbed", "sim_backend", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "testbed.records.run" in imports["testbed"]
    assert set(TopologicalSorter(imports).static_order()) == graph.modules
