"""The curvature of any loss that works row by row, from autograd's second derivatives.

`graph.loss_cut` has found the loss's nonlinear nodes, the highest of which are the *tops*, and the
model's outputs z beneath them. If each row (sample) of the loss uses only its own few entries of z,
the Hessian in z is block diagonal, and one Hessian product gives a column of every block at once.

1. Divide the nodes into connected components, which are handled separately.
2. Differentiate a component's weighted tops in z, keeping the graph. This gives the *slopes*.
3. Guess how z divides into rows, and test the guess with two Hessian products.
4. Form the blocks, and take a positive semidefinite square root of each.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchsecond.graph import nodes
from torchsecond.graph.loss_cut import LossCut
from torchsecond.graph.nodes import Node, Role
from torchsecond.graph.pullback import Pullback
from torchsecond.graph.refusal import refuse_loss
from torchsecond.graph.terms import BlockTerm, Term, join_as_table, split_table
from torchsecond.linalg.symmetric import semidefinite_root
from torchsecond.linalg.vectors import random_like

# Upper bound on the outputs in a row. A row of n outputs costs n passes, and n² numbers to store.
_MAX_ROW_WIDTH = 256
# The test for coupling scales the rows by 2⁻³, 2⁻², …, 2³ in turn. It cannot see a coupling that
# only joins rows which are a multiple of this period apart.
_ROW_FACTOR_PERIOD = 7
# Rows count as coupled if that scaling changes the Hessian product by more than this share of its
# largest entry in the same column. A weaker coupling is left out of the curvature.
_MAX_COUPLING = 1e-3


class RowsAreCoupled(Exception):
    """The outputs at this cut do not fall into rows that the loss keeps apart."""


class _Component(NamedTuple):
    """A part of the loss that shares no node and no output of the model with the other parts."""

    members: list[Node]
    outputs: list[GradientEdge]


class RowCurvature:
    """Reads the terms beneath the tops of a cut. The caller must stop gradients at `cut.stops`.

    Args:
        weights: each top, with the loss's gradient in it.
        like: a tensor with the dtype and device that the terms are to have.

    Attributes:
        met_non_finite: whether a second derivative was not finite, and so was counted as zero.
    """

    def __init__(
        self, cut: LossCut, weights: list[tuple[GradientEdge, Tensor]], like: Tensor
    ) -> None:
        self._cut = cut
        self._weights = weights
        self._like = like
        self.met_non_finite = False

    def terms(self) -> list[Term]:
        """The terms of all components.

        Raises:
            RowsAreCoupled: if no division of some output into rows makes its Hessian block
                diagonal, with blocks of at most `_MAX_ROW_WIDTH`.
        """
        terms = []
        for members, outputs in self._components():
            self._refuse_if_piecewise_linear(members)
            tops = [edge for edge, _ in self._weights if edge.node in members]
            weights = [weight for edge, weight in self._weights if edge.node in members]
            with torch.enable_grad():
                slopes = Pullback(tops, outputs)(weights, create_graph=True)

            # The loss has no curvature in an output whose slope is constant.
            curved_outputs = []
            curved_slopes = []
            for output, slope in zip(outputs, slopes):
                if slope is not None and slope.requires_grad:
                    curved_outputs.append(output)
                    curved_slopes.append(slope)
            if curved_outputs:
                terms += self._terms_of(members, curved_outputs, curved_slopes)
        return terms

    def _components(self) -> list[_Component]:
        """The connected components that have outputs of the model."""
        cut = self._cut
        row_nodes = set(cut.row_nodes)
        output_keys = {nodes.key(edge) for edge in cut.outputs}
        # Each group holds nodes and the keys of outputs. Going up from the outputs, a node joins
        # into one all the groups that hold any of its inputs.
        groups: list[set[object]] = []
        for node in reversed(cut.row_nodes):
            inputs = cut.graph.live_inputs(node)
            used: set[object] = {edge.node for edge in inputs if edge.node in row_nodes}
            used |= output_keys.intersection(map(nodes.key, inputs))
            touched = [group for group in groups if group & used]
            groups = [group for group in groups if not group & used]
            groups.append(used.union({node}, *touched))

        components = []
        for group in groups:
            members = [node for node in cut.row_nodes if node in group]
            outputs = [edge for edge in cut.outputs if nodes.key(edge) in group]
            if outputs:
                components.append(_Component(members, outputs))
        return components

    def _refuse_if_piecewise_linear(self, members: list[Node]) -> None:
        """Refuse a loss such as Σ|r|. With branches, it may be one piece of a smooth loss."""
        nonlinear = [node for node in members if not self._cut.graph.is_linear(node)]
        only_kinks = all(nodes.role(node) in (Role.ABS, Role.KINK) for node in nonlinear)
        if only_kinks and not self._cut.has_branches:
            refuse_loss(
                f"it sums the result of `{nodes.operation(nonlinear[0])}`, which has a kink and "
                "no curvature",
                "Use huber_loss or smooth_l1_loss, or the l1 option of LBFGS for a penalty",
            )

    def _terms_of(
        self, members: list[Node], outputs: list[GradientEdge], slopes: list[Tensor]
    ) -> list[Term]:
        """One term for all these outputs, if they have rows in common; or else one for each."""
        if any(nodes.dtype(edge).is_complex for edge in outputs):
            refuse_loss(
                "it is not a square of its complex outputs",
                "Write it as a function of r.abs() ** 2",
            )
        entries = sum(map(nodes.size, outputs))
        for rows in _plausible_row_counts(outputs):
            if rows == 0 or entries // rows > _MAX_ROW_WIDTH:
                continue
            blocks = self._hessian_blocks(outputs, slopes, rows, entries // rows)
            if blocks is not None:
                return [self._term_from_blocks(members, outputs, slopes, blocks)]
        if len(outputs) == 1:
            raise RowsAreCoupled
        # The curvature between different outputs is left out.
        terms = []
        for output, slope in zip(outputs, slopes):
            terms += self._terms_of(members, [output], [slope])
        return terms

    def _hessian_blocks(
        self, outputs: list[GradientEdge], slopes: list[Tensor], rows: int, width: int
    ) -> Tensor | None:
        """The Hessian as (rows, width, width), or None if it is not block diagonal in that way."""
        hessian = _TableHessian(outputs, slopes, rows, self._like)
        probe = random_like(self._like.new_empty(rows, width), seed=0)
        # If the rows are independent, scaling a row of the probe scales that row of the product
        # and no other. The factors are powers of two, so that the scaling adds no rounding.
        exponents = torch.arange(rows, device=probe.device) % _ROW_FACTOR_PERIOD
        factors = torch.exp2(exponents - _ROW_FACTOR_PERIOD // 2).to(probe)[:, None]
        product = hessian.times(probe)
        difference = hessian.times(probe * factors) / factors - product
        coupling = difference.nan_to_num(0, 0, 0).abs().amax(0)
        size = product.nan_to_num(0, 0, 0).abs().amax(0)
        if (coupling > _MAX_COUPLING * size).any():
            return None

        if width == 1:
            # The Hessian is diagonal, so the product above already holds it.
            blocks = (product / probe)[..., None]
        else:
            identity = torch.ones_like(probe[0]).diag()
            blocks = torch.stack([hessian.times(unit.expand_as(probe)) for unit in identity], 1)
        if not blocks.isfinite().all():
            self.met_non_finite = True
        return blocks.nan_to_num(0, 0, 0)

    def _term_from_blocks(
        self, members: list[Node], outputs: list[GradientEdge], slopes: list[Tensor], blocks: Tensor
    ) -> Term:
        """The term whose curvature is these (rows, width, width) blocks, made semidefinite."""
        diagonal = blocks.diagonal(0, 1, 2)
        only_multiplies = all(
            nodes.role(node) in nodes.PRODUCTS or self._cut.graph.is_linear(node)
            for node in members
        )
        # A product a·b of two outputs has curvature only off the diagonal. Making that semidefinite
        # would leave none.
        if only_multiplies and len(outputs) > 1 and not diagonal.any():
            refuse_loss(
                f"`{nodes.operation(members[0])}` multiplies two different functions of the "
                "parameters",
                "Write a quadratic form rᵀWr as (L.T @ r).square().sum(), where W = LLᵀ",
            )
        if not (diagonal > 0).any():
            # Every row is concave. The magnitude of the curvature still gives the step a scale.
            blocks = -blocks
        if blocks.shape[1] > 1:
            # This term gives only curvature. Its slope reaches the step through the gradient.
            root = semidefinite_root(blocks)
            return BlockTerm(outputs, root, residual=torch.zeros_like(diagonal))
        slope = slopes[0].detach().to(blocks.dtype)
        return Term.of_slope(outputs[0], blocks.clamp_min(0).view(slope.shape), slope)


def _plausible_row_counts(outputs: list[GradientEdge]) -> list[int]:
    """The numbers of rows into which all these outputs might divide, from the most to the fewest.

    A row may be one entry, one vector along the last dimension, one slice along the first
    dimension, or everything.
    """
    shapes = [nodes.shape(edge) for edge in outputs]
    by_entry = {math.prod(shape) for shape in shapes}
    by_last_dimension = {math.prod(shape[:-1]) for shape in shapes}
    by_first_dimension = {math.prod(shape[:1]) for shape in shapes}
    guesses = (by_entry, by_last_dimension, by_first_dimension, {1})
    agreed = [counts.pop() for counts in guesses if len(counts) == 1]
    return list(dict.fromkeys(agreed))


class _TableHessian:
    """The loss's Hessian in some outputs, which lie side by side in a table of (rows, width)."""

    def __init__(
        self, outputs: list[GradientEdge], slopes: Sequence[Tensor], rows: int, like: Tensor
    ) -> None:
        self._outputs = outputs
        self._rows = rows
        self._like = like
        self._backward = Pullback(slopes, outputs)

    def times(self, table: Tensor) -> Tensor:
        """The Hessian's product with a change in the outputs. Both are (rows, width)."""
        products = self._backward(split_table(table, self._outputs))
        filled = [
            self._like.new_zeros(nodes.shape(edge)) if product is None else product.to(self._like)
            for edge, product in zip(self._outputs, products)
        ]
        return join_as_table(filled, self._outputs, self._rows)
