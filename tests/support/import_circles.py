"""A contract for import-linter: no circle among our files. Its own contracts look only at whole packages."""

import graphlib

from importlinter import Contract, ContractCheck, output


class NoCircles(Contract):
    """Imports inside functions, and those for type checks, count too."""

    def check(self, graph, verbose):
        roots = self.session_options["root_packages"]
        ours = [module for module in graph.modules if module.partition(".")[0] in roots]
        importers = {module: graph.find_modules_that_directly_import(module) for module in ours}
        try:
            graphlib.TopologicalSorter(importers).prepare()
        except graphlib.CycleError as error:
            return ContractCheck(kept=False, metadata={"circle": error.args[1]})
        return ContractCheck(kept=True)

    def render_broken_contract(self, check):
        output.print_error(" -> ".join(check.metadata["circle"]))
