"""The general rule: the loss's own second derivatives in the model's outputs, row by row, made semidefinite."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from torchsecond.graph import nodes
from torchsecond.graph.loss_cut import LossCut, refuse
from torchsecond.graph.nodes import Node, Role
from torchsecond.graph.pullback import Pullback, Pushforward
from torchsecond.graph.terms import BlockTerm, Term, Terms, apart, side_by_side
from torchsecond.linalg.symmetric import semidefinite_root
from torchsecond.linalg.vectors import random_like
from torchsecond.objective.tape import Tape

# A row of this many outputs costs as many passes, and the square of it in memory.
_WIDEST_ROW = 256


class RowsAreCoupled(Exception):
    """The outputs at this cut do not fall into rows that the loss keeps apart."""


class RowCurvature:
    """Reads the terms under the tops of a cut. The caller keeps gradients from passing the cut.

    Attributes:
        met_nan: whether autograd gave a second derivative that was not finite, which then counted as zero.
    """

    def __init__(
        self, cut: LossCut, weights: list[tuple[GradientEdge, Tensor]], like: Tensor
    ) -> None:
        self._cut, self._weights, self._like = cut, weights, like
        self.met_nan = False

    def terms(self) -> list[Term]:
        found = []
        for members, edges in self._components():
            self._refuse_kinks(members)
            tops = [(edge, weight) for edge, weight in self._weights if edge.node in members]
            with torch.enable_grad():
                slopes = Pullback([edge for edge, _ in tops], edges)(
                    [weight for _, weight in tops], create_graph=True
                )
            curved = [
                (edge, slope)
                for edge, slope in zip(edges, slopes)
                if slope is not None and slope.requires_grad
            ]
            found += self._terms_of(members, *map(list, zip(*curved))) if curved else []
        return found

    def _components(self) -> list[tuple[list[Node], list[GradientEdge]]]:
        """The nodes and outputs of each part of the loss that shares none with the others."""
        cut, parts = self._cut, list[set[object]]()
        inside, outputs = set(cut.inside), {nodes.key(edge) for edge in cut.outputs}
        for node in reversed(cut.inside):
            inputs = cut.graph.live_inputs(node)
            links = {e.node for e in inputs if e.node in inside} | {
                *map(nodes.key, inputs)
            } & outputs
            joined = [part for part in parts if part & links]
            parts = [part for part in parts if not part & links] + [links.union({node}, *joined)]
        grouped = [
            ([n for n in cut.inside if n in p], [e for e in cut.outputs if nodes.key(e) in p])
            for p in parts
        ]
        return [(members, edges) for members, edges in grouped if edges]

    def _refuse_kinks(self, members: list[Node]) -> None:
        bent = [node for node in members if not self._cut.graph.is_linear(node)]
        if not self._cut.has_branches and all(
            nodes.role(node) in (Role.ABS, Role.KINK) for node in bent
        ):
            refuse(
                f"it sums the result of `{nodes.operation(bent[0])}`, which has a kink and no curvature",
                "Use huber_loss or smooth_l1_loss, or the l1 option of LBFGS for a penalty",
            )

    def _terms_of(
        self, members: list[Node], edges: list[GradientEdge], slopes: list[Tensor]
    ) -> list[Term]:
        if any(nodes.dtype(edge).is_complex for edge in edges):
            refuse(
                "it is not a square of its complex outputs",
                "Write it as a function of r.abs() ** 2",
            )
        sizes, leading = (
            {nodes.size(edge) for edge in edges},
            {(*nodes.shape(edge), 1)[0] for edge in edges},
        )
        by_last = {math.prod(nodes.shape(edge)[:-1]) for edge in edges}
        width = sum(map(nodes.size, edges))
        for rows in dict.fromkeys(
            counts.pop() for counts in (sizes, by_last, leading, {1}) if len(counts) == 1
        ):
            if (
                rows
                and width // rows <= _WIDEST_ROW
                and (blocks := self._blocks(edges, slopes, rows)) is not None
            ):
                return [self._term(members, edges, slopes, blocks)]
        if len(edges) == 1:
            raise RowsAreCoupled
        return [
            term
            for edge, slope in zip(edges, slopes)
            for term in self._terms_of(members, [edge], [slope])
        ]

    def _blocks(self, edges: list[GradientEdge], slopes: list[Tensor], rows: int) -> Tensor | None:
        """The Hessian as a block for each of this many rows, or None if that misses some of it."""
        product = _hessian_product(edges, slopes, rows, self._like)
        probe = random_like(self._like.new_empty(rows, sum(map(nodes.size, edges)) // rows), 0)
        # If the rows are apart, each answers to a factor on itself alone, and powers of two round nothing.
        factors = torch.exp2(torch.arange(rows, device=probe.device) % 7 - 3).to(probe)[:, None]
        plain = product(probe)
        error, size = (
            part.nan_to_num(0, 0, 0).abs().amax(0)
            for part in (product(probe * factors) / factors - plain, plain)
        )
        if (error > 1e-3 * size).any():
            return None
        if probe.shape[1] == 1:
            blocks = (plain / probe)[..., None]
        else:
            blocks = torch.stack(
                [product(pick.expand_as(probe)) for pick in torch.ones_like(probe[0]).diag()], 1
            )
        self.met_nan |= not blocks.isfinite().all()
        return blocks.nan_to_num(0, 0, 0)

    def _term(
        self, members: list[Node], edges: list[GradientEdge], slopes: list[Tensor], blocks: Tensor
    ) -> Term:
        diagonal = blocks.diagonal(0, 1, 2)
        bilinear = all(
            nodes.role(node) in nodes.PRODUCTS or self._cut.graph.is_linear(node)
            for node in members
        )
        if bilinear and len(edges) > 1 and not diagonal.any():
            refuse(
                f"`{nodes.operation(members[0])}` multiplies two different functions of the parameters",
                "Write a quadratic form rᵀWr as (L.T @ r).square().sum(), where W = LLᵀ",
            )
        if not (diagonal > 0).any():
            blocks = (
                -blocks
            )  # Where every row is concave, the size of the curvature is still a guide.
        if blocks.shape[1] > 1:
            return BlockTerm(edges, semidefinite_root(blocks), torch.zeros_like(diagonal))
        slope = slopes[0].detach().to(blocks.dtype)
        return Term.of_slope(edges[0], blocks.clamp_min(0).view(slope.shape), slope)


def _hessian_product(
    edges: list[GradientEdge], slopes: Sequence[Tensor | None], rows: int, like: Tensor
) -> Callable[[Tensor], Tensor]:
    backward = Pullback(slopes, edges)

    def product(table: Tensor) -> Tensor:
        images = zip(edges, backward(apart(table, edges)))
        return side_by_side(
            [like.new_zeros(nodes.shape(e)) if i is None else i.to(like) for e, i in images],
            edges,
            rows,
        )

    return product


def shared_term(tape: Tape, indices: list[int], terms: list[Term], like: Tensor) -> Term:
    """What the terms lack of the exact Hessian in these few parameters."""
    tensors = [tape.parameters[index] for index in indices]
    with torch.enable_grad():  # Copies of its own keep this term's gradient apart from the model's.
        edges = [get_gradient_edge(tensor.clone()) for tensor in tensors]
    backward = Pullback(tape.gradients(tensors, create_graph=True), tensors)
    known, picks = Terms(terms), like.new_ones(sum(map(nodes.size, edges))).diag()
    forward = Pushforward(known.edges, tensors)
    hessian, columns = [], []
    for pick in picks:
        change = apart(pick[None], edges)
        images = [
            torch.zeros_like(t) if i is None else i for t, i in zip(tensors, backward(change))
        ]
        hessian.append(side_by_side(images, edges, 1).to(like))
        columns.append(known.push(forward(change), pick))
    jacobian = torch.stack(columns)
    lacking = (torch.cat(hessian) - jacobian @ jacobian.mT).nan_to_num(0, 0, 0)
    return BlockTerm(edges, semidefinite_root(lacking[None]), picks.new_zeros(1, len(picks)))
