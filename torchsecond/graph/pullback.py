"""Repeated products with the Jacobian A of a retained graph.

`Pullback` gives Aᵀu, by a backward pass from the *seed* u. `Pushforward` gives Av, by a backward
pass through that backward pass. Neither runs the closure again.
"""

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

Gradients = Sequence[Tensor | None]
"""A gradient for each input, with None for one that the outputs do not depend on."""

# Upper bound on the numbers that one batch of backward passes writes. Larger batches fall out of
# the cache.
_BATCH_ENTRIES = 2**23
# Up to this many passes cost less one by one than through vmap.
_MAX_PASSES_WITHOUT_VMAP = 4


def entries_of(graph: Iterable[nodes.Node]) -> int:
    """How many numbers one pass through these nodes writes."""
    return sum(math.prod(nodes.output_shape(node)) for node in graph if not nodes.is_view(node))


def batch_size(graph: Iterable[nodes.Node], like: Tensor) -> int:
    """How many backward passes to run at once, if each one ends in a vector like `like`."""
    entries_per_pass = len(like) + entries_of(graph)
    return max(1, block_entries(_BATCH_ENTRIES, like) // entries_per_pass)


@contextmanager
def stopping_at(edges: Iterable[GradientEdge]) -> Iterator[None]:
    """Within this context, gradients still arrive at these edges, but only zeros pass them."""

    def zero_one(output_index: int, gradients: Gradients) -> Gradients:
        return tuple(
            torch.zeros_like(gradient)
            if index == output_index and gradient is not None
            else gradient
            for index, gradient in enumerate(gradients)
        )

    with ExitStack() as hooks:
        for edge in edges:
            hooks.enter_context(edge.node.register_prehook(partial(zero_one, edge.output_nr)))
        yield


class Pullback:
    """Maps seeds at `outputs` to gradients at `inputs`.

    Args:
        outputs: tensors or gradient edges. One that is None or constant is skipped.
        inputs: tensors or gradient edges.
        can_batch: whether a batch of seeds may go through vmap. If not, they go one by one.
    """

    def __init__(
        self,
        outputs: Sequence[Tensor | GradientEdge | None],
        inputs: Sequence[Tensor | GradientEdge],
        can_batch: bool = True,
    ) -> None:
        # torch's annotations do not allow for a sequence that may hold both tensors and edges.
        self._outputs: list[Any] = []
        self._inputs: Sequence[Any] = inputs
        self._live_indices: list[int] = []
        for index, output in enumerate(outputs):
            if isinstance(output, Tensor):
                if not output.requires_grad:
                    continue
                output = _dense(output)
            if output is not None:
                self._outputs.append(output)
                self._live_indices.append(index)
        self.can_batch = can_batch

    def __call__(self, cotangents: Sequence[Tensor], create_graph: bool = False) -> Gradients:
        """The gradients, given a seed of each output's shape.

        If the seeds have an extra leading dimension, they are a batch, and the gradients get that
        dimension too. `create_graph` applies only without a batch.
        """
        if not self._live_indices or not self._inputs:
            return [None] * len(self._inputs)
        seeds = [cotangents[index] for index in self._live_indices]
        is_batch = seeds[0].ndim != len(nodes.shape(self._outputs[0]))
        if not is_batch:
            return self._one_pass(seeds, create_graph)

        passes = len(seeds[0])
        if passes == 1:
            gradients = self._one_pass([seed[0] for seed in seeds])
            return [None if gradient is None else _dense(gradient)[None] for gradient in gradients]
        if self.can_batch and passes > _MAX_PASSES_WITHOUT_VMAP:
            try:
                return self._passes_by_vmap(seeds)
            except RuntimeError:
                # Sparse operations and custom functions may have no batching rule.
                self.can_batch = False
        return self._passes_in_turn(seeds)

    def _one_pass(self, seeds: Sequence[Tensor], create_graph: bool = False) -> Gradients:
        with unhooked(self._inputs):
            gradients = torch.autograd.grad(
                self._outputs,
                self._inputs,
                seeds,
                retain_graph=True,
                create_graph=create_graph,
                allow_unused=True,
            )
        return list(map(nodes.plain, gradients))

    def _passes_in_turn(self, seeds: Sequence[Tensor]) -> Gradients:
        by_pass = [self._one_pass(seeds_of_pass) for seeds_of_pass in zip(*seeds)]
        return [
            None if of_input[0] is None else torch.stack(list(map(_dense, of_input)))
            for of_input in zip(*by_pass)
        ]

    def _passes_by_vmap(self, seeds: Sequence[Tensor]) -> Gradients:
        # A function under vmap cannot return None, so it returns the gradients that exist by index.
        def existing_gradients(*seeds_of_pass: Tensor) -> dict[int, Tensor]:
            gradients = enumerate(self._one_pass(seeds_of_pass))
            return {index: gradient for index, gradient in gradients if gradient is not None}

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            by_index = torch.vmap(existing_gradients)(*seeds)
        return [by_index.get(index) for index in range(len(self._inputs))]


class Pushforward(Pullback):
    """Maps changes in `inputs` to the changes that they cause at `edges`.

    The backward pass u ↦ Aᵀu is linear in u, so its own backward pass is v ↦ Av, at any u. This
    needs double backward for every operation on the way.

    Attributes:
        seeds: u, which is zero and requires grad.
        gradients: Aᵀu, with its graph.
    """

    def __init__(
        self, edges: Sequence[GradientEdge], inputs: Sequence[Tensor], can_batch: bool = True
    ) -> None:
        device = inputs[0].device
        self.seeds = [
            torch.zeros(nodes.shape(edge), dtype=nodes.dtype(edge), device=device).requires_grad_()
            for edge in edges
        ]
        with torch.enable_grad():
            self.gradients = Pullback(edges, inputs)(self.seeds, create_graph=True)
        super().__init__(self.gradients, self.seeds, can_batch)


def _dense(tensor: Tensor) -> Tensor:
    """The tensor, made dense in the same graph if it is sparse."""
    if tensor.layout != torch.strided:
        with torch.enable_grad():
            return tensor.to_dense()
    return tensor
