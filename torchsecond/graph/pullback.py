"""Repeated products with the Jacobian of one retained graph, or with its transpose."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchsecond.graph import nodes
from torchsecond.linalg.blocks import block_entries
from torchsecond.objective.tape import unhooked

# The entries that one batch of backward passes may hold. Larger batches fall out of the cache.
_BATCH_ENTRIES = 2**23
# Up to this many cost less one by one than through vmap.
_FEW_PASSES = 4


def entries_of(graph: Iterable[nodes.Node]) -> int:
    """How many numbers one pass through these nodes writes."""
    return sum(math.prod(nodes.output_shape(node)) for node in graph if not nodes.is_view(node))


def batch_size(graph: Iterable[nodes.Node], like: Tensor) -> int:
    """How many backward passes through the graph, to a vector like this, to run at once."""
    return max(1, block_entries(_BATCH_ENTRIES, like) // (len(like) + entries_of(graph)))


@contextmanager
def stopping_at(edges: Iterable[GradientEdge]) -> Iterator[None]:
    """Gradients still arrive at these edges, but go no farther."""

    def drop(index: int, gradients: Any) -> Any:
        return tuple(
            torch.zeros_like(part) if place == index and part is not None else part
            for place, part in enumerate(gradients)
        )

    with ExitStack() as hooks:
        for edge in edges:
            hooks.enter_context(edge.node.register_prehook(partial(drop, edge.output_nr)))
        yield


class Pullback:
    """Maps cotangents of `outputs` to those of `inputs`. Both may be tensors or gradient edges.

    An output that is None or constant is passed over, and an input that nothing reaches gives None.
    """

    def __init__(
        self, outputs: Sequence[Any], inputs: Sequence[Any], can_batch: bool = True
    ) -> None:
        self._live = [
            i
            for i, out in enumerate(outputs)
            if out is not None and getattr(out, "requires_grad", True)
        ]
        self._outputs = [_dense(outputs[index]) for index in self._live]
        self._inputs = inputs
        self.can_batch = can_batch

    def __call__(
        self, cotangents: Sequence[Tensor], create_graph: bool = False
    ) -> Sequence[Tensor | None]:
        """One product, or a batch of them if the cotangents have an extra leading dimension."""
        if not (self._live and self._inputs):
            return [None] * len(self._inputs)
        seeds = [cotangents[index] for index in self._live]
        if seeds[0].ndim == len(nodes.shape(self._outputs[0])):
            return self._once(seeds, create_graph)
        if len(seeds[0]) == 1:
            return [
                None if part is None else _dense(part)[None]
                for part in self._once([seed[0] for seed in seeds])
            ]
        if self.can_batch and len(seeds[0]) > _FEW_PASSES:
            try:
                return self._batched(seeds)
            except (
                RuntimeError
            ):  # Sparse operations and custom functions may have no batching rule.
                self.can_batch = False
        results = zip(*(self._once(single) for single in zip(*seeds)))
        return [
            None if parts[0] is None else torch.stack([_dense(part) for part in parts])
            for parts in results
        ]

    def _once(self, seeds: Sequence[Tensor], create_graph: bool = False) -> Sequence[Tensor | None]:
        with unhooked(self._inputs):
            results = torch.autograd.grad(
                self._outputs,
                self._inputs,
                seeds,
                retain_graph=True,
                create_graph=create_graph,
                allow_unused=True,
            )
        return [*map(nodes.plain, results)]

    def _batched(self, seeds: Sequence[Tensor]) -> Sequence[Tensor | None]:
        def reached(*single: Tensor) -> dict[int, Tensor]:
            return {
                index: result
                for index, result in enumerate(self._once(single))
                if result is not None
            }

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            results = torch.vmap(reached)(*seeds)
        return [results.get(index) for index in range(len(self._inputs))]


class Pushforward(Pullback):
    """Maps changes in `inputs` to those at `edges`: a backward pass is linear in its seeds, so this is its backward."""

    def __init__(
        self, edges: Sequence[GradientEdge], inputs: Sequence[Tensor], can_batch: bool = True
    ) -> None:
        device = inputs[0].device
        self.seeds = [
            torch.zeros(nodes.shape(e), dtype=nodes.dtype(e), device=device).requires_grad_()
            for e in edges
        ]
        with torch.enable_grad():
            self.gradients = Pullback(edges, inputs)(self.seeds, create_graph=True)
        super().__init__(self.gradients, self.seeds, can_batch)


def _dense(value: Any) -> Any:
    if isinstance(value, Tensor) and value.layout != torch.strided:
        with torch.enable_grad():
            return value.to_dense()
    return value
