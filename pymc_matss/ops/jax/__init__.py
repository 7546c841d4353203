"""The Op in PyTensor's JAX back end. Importing this folder does not import JAX.

PyTensor looks for an Op's lowering in a table that cannot be reached without importing JAX. So the
entry is made by a rewrite that only JAX's mode runs, just before the table is read. A worker
process gets the graph with its rewrites done, so the graph also carries an object whose unpickling
makes the entry there.
"""

from importlib import import_module
from typing import Any

from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import GraphRewriter


class _RegisterLowering(GraphRewriter):
    def apply(self, graph: Any) -> None:
        graph.attach_feature(import_module(f"{__name__}.dispatch").NeedsLowering())


optdb.register("matss_register_jax_lowering", _RegisterLowering(), "jax", position=0)
