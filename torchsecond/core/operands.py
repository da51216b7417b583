"""The tensors of one stochastic update, grouped so that neither Python nor memory sets the pace."""

import cmath
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

Tensors = list[Tensor] | tuple[Tensor, ...]

_FULL_REALS = (torch.float32, torch.float64)
_SIXTEEN_BITS = (torch.float16, torch.bfloat16)
# Below this many entries, calling a kernel costs more than running it.
_SMALL = 2**13
# A larger temporary would come fresh from the system each time, and cost a fault for each page.
_PIECE = 2**20


class Operands:
    """The parameters of a group that have a gradient.

    Attributes:
        values: what to update: the parameters themselves, or the `master` copies of 16-bit ones.
        plain: whether all are dense, real, of 32 bits or more and on the CPU, with none of torch's kernels asked for.
        is_checked: whether the gradients must be finite.
        all_small: whether each is so small that calling a kernel costs more than running it.
    """

    def __init__(self, group: dict[str, Any], master: Callable[[Tensor], Tensor]) -> None:
        self.group, self.plain, self.all_small = group, True, True
        self.parameters: list[Tensor] = []
        self.gradients: list[Tensor] = []
        for parameter in group["params"]:
            if (gradient := parameter.grad) is not None:
                self.parameters.append(parameter)
                self.gradients.append(gradient)
                if gradient.layout is not torch.strided or not (
                    parameter.is_cpu and parameter.dtype in _FULL_REALS
                ):
                    self.plain = False
                if gradient.numel() >= _SMALL:
                    self.all_small = False
        self.values = self.parameters
        self.plain &= not (group["maximize"] or group["fused"] or group["foreach"] is False)
        # Elsewhere the check would make the host wait for the device at every step.
        on_cpu = all(gradient.is_cpu for gradient in self.gradients[:1])
        self.is_checked = on_cpu if group["check_finite"] is None else group["check_finite"]
        if not self.plain:
            self.values = [master(p) if p.dtype in _SIXTEEN_BITS else p for p in self.parameters]
            self.gradients = [g.float() if g.dtype in _SIXTEEN_BITS else g for g in self.gradients]

    def batches(self, *states: list[Tensor]) -> Iterable[tuple[list[Tensor], ...]]:
        """Matching values, gradients and states: the small ones together, each large one alone or in pieces."""
        columns = self.values, self.gradients, *states
        return [columns] if self.all_small else _by_size(columns)

    def write_back(self) -> None:
        for parameter, value in () if self.plain else zip(self.parameters, self.values):
            if value is not parameter:
                parameter.copy_(value)


def _by_size(columns: tuple[list[Tensor], ...]) -> Iterator[tuple[list[Tensor], ...]]:
    sizes = [tensor.numel() for tensor in columns[0]]
    if min(sizes) < _SMALL:
        yield tuple(
            [tensor for tensor, size in zip(column, sizes) if size < _SMALL] for column in columns
        )
    for size, tensors in zip(sizes, zip(*columns)):
        if size > _PIECE:
            for pieces in zip(*(tensor.chunk(-(-size // _PIECE)) for tensor in tensors)):
                yield tuple([piece] for piece in pieces)
        elif size >= _SMALL:
            yield tuple([tensor] for tensor in tensors)


def gradients_sum_finitely(groups: list[Operands]) -> bool:
    """A sum is the cheapest pass that NaN and infinity survive. Each device is read once."""
    on_cpu: list[Tensor] = []
    elsewhere: dict[torch.device, list[Tensor]] = {}
    for operands in groups:
        if operands.plain:
            on_cpu += (
                operands.gradients if operands.all_small else map(_shortened, operands.gradients)
            )
            continue
        for gradient in operands.gradients:
            elsewhere.setdefault(gradient.device, []).append(_shortened(stored_entries(gradient)))
    return all(
        cmath.isfinite(torch.cat([part.reshape(-1) for part in parts]).sum().item())
        for parts in (on_cpu, *elsewhere.values())
        if parts
    )


def stored_entries(gradient: Tensor) -> Tensor:
    if gradient.layout is torch.strided:
        return gradient
    return gradient._values() if gradient.is_sparse else gradient.values()


def _shortened(entries: Tensor) -> Tensor:
    return entries if entries.numel() < _SMALL else entries.sum()
