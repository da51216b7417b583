"""Repeated vector-Jacobian products through one retained graph."""

import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsecond.graph import nodes

# The entries that one batch of backward passes may hold. Larger batches fall out of the cache.
_BATCH_ENTRIES = 2**23


def batch_size(graph: Iterable[nodes.Node], size: int) -> int:
    """How many backward passes through the graph to run at once."""
    entries = size + sum(math.prod(nodes.output_shape(node)) for node in graph if not nodes.is_view(node))
    return max(1, _BATCH_ENTRIES // entries)


class Pullback:
    """Maps cotangents of `outputs` to those of `inputs`. Both may be tensors or gradient edges.

    An output that is None or constant is passed over, and an input that nothing reaches gives None.
    """

    def __init__(self, outputs: Sequence[Any], inputs: Sequence[Any]) -> None:
        self._live = [i for i, out in enumerate(outputs) if out is not None and getattr(out, "requires_grad", True)]
        self._outputs = [_dense(outputs[index]) for index in self._live]
        self._inputs = inputs
        self._can_batch = True

    def __call__(self, cotangents: Sequence[Tensor], create_graph: bool = False) -> Sequence[Tensor | None]:
        """One product, or a batch of them if the cotangents have an extra leading dimension."""
        if not self._live:
            return [None] * len(self._inputs)
        seeds = [cotangents[index] for index in self._live]
        if seeds[0].ndim == len(nodes.shape(self._outputs[0])):
            return self._once(seeds, create_graph)
        if len(seeds[0]) == 1:
            return [None if part is None else _dense(part)[None] for part in self._once([seed[0] for seed in seeds])]
        if self._can_batch:
            try:
                return self._batched(seeds)
            except RuntimeError:  # Sparse operations and custom functions may have no batching rule.
                self._can_batch = False
        results = zip(*(self._once(single) for single in zip(*seeds)))
        return [None if parts[0] is None else torch.stack([_dense(part) for part in parts]) for parts in results]

    def _once(self, seeds: Sequence[Tensor], create_graph: bool = False) -> Sequence[Tensor | None]:
        return torch.autograd.grad(
            self._outputs,
            self._inputs,
            seeds,
            retain_graph=True,
            create_graph=create_graph,
            allow_unused=True,
        )

    def _batched(self, seeds: Sequence[Tensor]) -> Sequence[Tensor | None]:
        def reached(*single: Tensor) -> dict[int, Tensor]:
            return {index: result for index, result in enumerate(self._once(single)) if result is not None}

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            results = torch.vmap(reached)(*seeds)
        return [results.get(index) for index in range(len(self._inputs))]


def _dense(value: Any) -> Any:
    if isinstance(value, Tensor) and value.layout != torch.strided:
        with torch.enable_grad():
            return value.to_dense()
    return value
