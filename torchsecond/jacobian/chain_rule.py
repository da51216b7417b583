"""Turns the Jacobian in a weight into dense columns for the parameters that it is computed from.

A layer's *weight* w may be computed from the parameters x, as a normalised or parametrised one is.
Then the residuals r have the Jacobian ∂r/∂x = ∂r/∂w · ∂w/∂x. The first matrix is known as layer
factors. The second is applied by backward passes through the weight's formula: either one for each
row of ∂r/∂w, or one for each entry of w, which forms ∂w/∂x outright.
"""

from torch import Tensor

from torchsecond.graph import nodes
from torchsecond.graph.dependence import Graph
from torchsecond.graph.pullback import Pullback
from torchsecond.graph.terms import split_table
from torchsecond.jacobian.factors import Factors
from torchsecond.jacobian.layout import Weight
from torchsecond.linalg.blocks import block_entries
from torchsecond.objective.parameters import as_real

# Rows of ∂r/∂w are formed in blocks of this many entries, which stay in the cache.
_BLOCK_ENTRIES = 2**17
# ∂w/∂x is formed only if there are more than this many rows for each entry of w. It then saves
# enough passes to pay for a dense product with each block.
_MIN_ROWS_PER_WEIGHT_ENTRY = 4


def add_parameter_columns(
    graph: Graph, weight: Weight, factors: Factors, outs: dict[int, Tensor], may_batch: bool
) -> None:
    """Add ∂r/∂w · ∂w/∂x to each parameter's columns.

    Args:
        factors: ∂r/∂w.
        outs: by the index of each parameter beneath w, its columns as (rows, parameter's entries).
        may_batch: whether several passes may run at once.
    """
    edge = weight.edge(graph)
    is_parameter = edge.node in graph.leaves
    backward = Pullback([edge], [graph.parameters[index] for index in outs], may_batch)

    def pull_back(seeds: Tensor) -> list[Tensor]:
        """seeds · ∂w/∂x for each parameter: from (n, entries of w) to (n, parameter's entries)."""
        # `split_table` gives each seed the shape and dtype of w.
        gradients = [seeds] if is_parameter else backward(split_table(seeds[:, None], [edge]))
        by_parameter = []
        for gradient in gradients:
            assert gradient is not None
            by_parameter.append(as_real(gradient).reshape(len(seeds), -1).to(seeds))
        return by_parameter

    like = next(iter(outs.values()))
    rows = len(like)
    samples = len(factors.left)
    outputs = rows // samples
    weight_size = nodes.size(edge)
    weight_jacobians = None
    if not is_parameter and _MIN_ROWS_PER_WEIGHT_ENTRY * weight_size < rows:
        weight_jacobians = pull_back(like.new_ones(weight_size).diag())

    samples_per_block = max(block_entries(_BLOCK_ENTRIES, like) // (weight_size * outputs), 1)
    for start in range(0, samples, samples_per_block):
        block = factors.of_samples(slice(start, start + samples_per_block)).dense(weight.matrices)
        if weight_jacobians is None:
            parts = pull_back(block)
        else:
            parts = [block @ jacobian for jacobian in weight_jacobians]
        first_row = start * outputs
        for out, part in zip(outs.values(), parts):
            out[first_row : first_row + len(block)] += part
