"""Two rules on imports that import-linter has no contract for. Run by `make lint`.

grimp reads every import statement, those inside functions included.
"""

import graphlib
import sys
from collections.abc import Iterator

import grimp


def violations(graph: grimp.ImportGraph) -> Iterator[str]:
    """Circles of files, and imports from inside a method's or a reference's folder."""
    imports = {m: graph.find_modules_directly_imported_by(m) for m in graph.modules}
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        yield "A circle of imports: " + " -> ".join(reversed(error.args[1]))
    layers = "jaxmm._methods", "jaxmm._references"
    for folder in sorted(x for layer in layers for x in graph.find_children(layer)):
        inside = graph.find_descendants(folder)
        for module in sorted(graph.modules - inside - {folder}):
            for imported in sorted(imports[module] & inside):
                yield f"{module} imports {imported}. Import from {folder} instead."


if __name__ == "__main__":
    sys.path.insert(0, "")
    found = violations(grimp.build_graph("jaxmm", "experiments", cache_dir=None))
    sys.exit("\n".join(found) or None)
