"""The tensors of one stochastic update, arranged for speed.

For small tensors the cost of an update is Python's, so they go through torch's list kernels
together. For large ones it is the memory's, so they are updated one at a time, or in pieces.
"""

import cmath
import math
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from torchsecond.objective.parameters import Group

Tensors = list[Tensor] | tuple[Tensor, ...]

_FULL_PRECISION_REALS = (torch.float32, torch.float64)
_SIXTEEN_BIT_REALS = (torch.float16, torch.bfloat16)
# Below this many entries, calling a kernel costs more than running it.
_MIN_LARGE_SIZE = 2**13
# A tensor with more entries is updated in pieces. A larger temporary would come fresh from the
# operating system each time, and cost a page fault for each of its pages.
_MAX_PIECE_SIZE = 2**20


class Operands:
    """The parameters of one group that have a gradient, with what an update needs of them.

    Args:
        master_copy: gives the float32 copy of a 16-bit parameter.

    Attributes:
        values: the tensors to update: the parameters, or the master copies of 16-bit ones.
        gradients: the gradient of each, in float32 if it had 16 bits.
        plain: whether the method may use its own fast update. That needs dense float32 or float64
            tensors on the CPU, and none of `maximize=True`, `fused=True` and `foreach=False`.
        checks_finite: whether the gradients must be checked for NaN and infinity.
        all_small: whether every tensor is so small that calling a kernel is the main cost.
    """

    def __init__(self, group: Group, master_copy: Callable[[Tensor], Tensor]) -> None:
        self.group = group
        self.parameters: list[Tensor] = []
        self.gradients: list[Tensor] = []
        self.plain = not (group["maximize"] or group["fused"] or group["foreach"] is False)
        self.all_small = True
        for parameter in group["params"]:
            gradient = parameter.grad
            if gradient is None:
                continue
            self.parameters.append(parameter)
            self.gradients.append(gradient)
            is_dense = gradient.layout is torch.strided
            if not (is_dense and parameter.is_cpu and parameter.dtype in _FULL_PRECISION_REALS):
                self.plain = False
            if gradient.numel() >= _MIN_LARGE_SIZE:
                self.all_small = False

        self.checks_finite = group["check_finite"]
        if self.checks_finite is None:
            # On a GPU the check would make the host wait at every step.
            self.checks_finite = not self.gradients or self.gradients[0].is_cpu

        self.values = self.parameters
        if not self.plain:
            self.values = [
                master_copy(parameter) if parameter.dtype in _SIXTEEN_BIT_REALS else parameter
                for parameter in self.parameters
            ]
            self.gradients = [
                gradient.float() if gradient.dtype in _SIXTEEN_BIT_REALS else gradient
                for gradient in self.gradients
            ]

    def batches(self, *states: list[Tensor]) -> Iterable[tuple[list[Tensor], ...]]:
        """Split the update into batches, each a tuple (values, gradients, *states) of lists.

        The small tensors form one batch. Each large one, or each piece of one, forms its own.

        Args:
            states: lists with a tensor for each parameter, such as its momentum.
        """
        columns = (self.values, self.gradients, *states)
        return [columns] if self.all_small else _batches_by_size(columns)

    def write_back(self) -> None:
        """Round the master copies into their 16-bit parameters."""
        if self.plain:
            return
        for parameter, value in zip(self.parameters, self.values):
            if value is not parameter:
                parameter.copy_(value)


def _batches_by_size(columns: tuple[list[Tensor], ...]) -> Iterator[tuple[list[Tensor], ...]]:
    sizes = [tensor.numel() for tensor in columns[0]]
    if min(sizes) < _MIN_LARGE_SIZE:
        yield tuple(
            [tensor for tensor, size in zip(column, sizes) if size < _MIN_LARGE_SIZE]
            for column in columns
        )
    for size, tensors in zip(sizes, zip(*columns)):
        if size > _MAX_PIECE_SIZE:
            piece_count = math.ceil(size / _MAX_PIECE_SIZE)
            for pieces in zip(*(tensor.chunk(piece_count) for tensor in tensors)):
                yield tuple([piece] for piece in pieces)
        elif size >= _MIN_LARGE_SIZE:
            yield tuple([tensor] for tensor in tensors)


def gradients_sum_finitely(groups: list[Operands]) -> bool:
    """Whether the gradients have a finite sum, which proves that all their entries are finite.

    A sum is the cheapest pass that NaN and infinity survive. Each device is read once.
    """
    plain_terms: list[Tensor] = []
    other_terms: dict[torch.device, list[Tensor]] = {}
    for operands in groups:
        if operands.plain and operands.all_small:
            plain_terms += operands.gradients
        elif operands.plain:
            plain_terms += map(_summed_if_large, operands.gradients)
        else:
            for gradient in operands.gradients:
                term = _summed_if_large(stored_entries(gradient))
                other_terms.setdefault(gradient.device, []).append(term)

    for terms in (plain_terms, *other_terms.values()):
        if terms:
            total = torch.cat([term.reshape(-1) for term in terms]).sum().item()
            if not cmath.isfinite(total):
                return False
    return True


def stored_entries(gradient: Tensor) -> Tensor:
    """A dense gradient itself, or the values that a sparse one stores."""
    if gradient.layout is torch.strided:
        return gradient
    # In the COO layout, `values()` refuses a tensor that is not coalesced.
    return gradient._values() if gradient.is_sparse else gradient.values()


def _summed_if_large(entries: Tensor) -> Tensor:
    """Small tensors are cheaper to join and sum together. A large one is not worth copying."""
    return entries if entries.numel() < _MIN_LARGE_SIZE else entries.sum()
