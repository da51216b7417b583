"""The trainable parameters as one flat real vector."""

import copy
from collections.abc import Container, Sequence
from functools import cached_property, reduce
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch._utils import _flatten_dense_tensors, _unflatten_dense_tensors

from torchsecond.linalg.vectors import random_like

# Up to this size, one more copy of the vector costs less than making views of it.
_SMALL = 2**14


def working_dtype(*dtypes: torch.dtype) -> torch.dtype:
    """The real dtype for arithmetic and state: the widest one given, and at least float32."""
    return reduce(torch.promote_types, (dtype.to_real() for dtype in dtypes), torch.float32)


def as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def from_real(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """The inverse of `as_real`."""
    tensor = tensor.to(dtype.to_real())
    return torch.complex(tensor[..., 0], tensor[..., 1]) if dtype.is_complex else tensor


def refuse_sharded(parameter: Tensor) -> None:
    if type(parameter).__name__ in ("DTensor", "FlatParameter") or hasattr(
        parameter, "_fsdp_flattened"
    ):
        raise ValueError(
            "Sharded parameters (DTensor, FSDP) are not supported. Keep a whole copy of the model on "
            "each rank and pass process_group=, with or without DistributedDataParallel."
        )


def refuse_own_update_rule(parameter: Tensor) -> None:
    """torch's optimizers step by `add_`, which a subclass may redefine. Steps here are plain sums."""
    if type(parameter).add_ is Tensor.add_ or _adds_plainly(parameter):
        return
    kinds = " and ".join(
        kind.__name__
        for kind in type(parameter).__mro__
        if "add_" in vars(kind) and not kind.__module__.startswith("torch.")
    )
    raise ValueError(
        f"A parameter of type {type(parameter).__qualname__} ({kinds}) has an update rule of its own, as on a Lie "
        "group, but steps here are plain sums. Optimise a plain tensor, such as a step in the tangent space."
    )


@torch.no_grad()
def _adds_plainly(parameter: Tensor) -> bool:
    """Tries `add_` on a copy, with a small step and a large one."""
    probe = copy.deepcopy(parameter)
    values = Tensor.as_subclass(probe, Tensor)
    for size in (0.1, 10):
        step = size * random_like(values, 0)
        expected = values + step
        probe.add_(step)
        if not torch.allclose(Tensor.as_subclass(probe, Tensor), expected):
            return False
    return True


def _is_plain(tensor: Tensor | None) -> bool:
    return type(tensor) is Tensor and tensor.layout is torch.strided and not tensor.requires_grad


class FlatParameters:
    """Maps between the user's tensors and one vector. A complex number takes two entries.

    A tensor's *position* is its place among all those of the groups. It is trainable if it requires a gradient, or
    if the closure writes one for it by hand. Where no tensor requires one, the closure must do that for all.

    Args:
        by_hand: the positions of the tensors for which the closure is known to do so.

    Attributes:
        frozen: by position, the other tensors that could take a gradient.
    """

    def __init__(self, groups: Sequence[dict[str, Any]], by_hand: Container[int] = ()) -> None:
        listed = [(tensor, group) for group in groups for tensor in group["params"]]
        any_requires_grad = any(tensor.requires_grad for tensor, _ in listed)
        self.frozen: dict[int, Tensor] = {}
        by_identity = {}
        for position, (tensor, group) in enumerate(listed):
            if not tensor.numel() or not (tensor.is_floating_point() or tensor.is_complex()):
                continue
            if tensor.requires_grad or position in by_hand or not any_requires_grad:
                by_identity[id(tensor)] = position, tensor, group
            else:
                self.frozen[position] = tensor
        trainable = by_identity.values()
        self.tensors: list[Tensor] = [tensor for _, tensor, _ in trainable]
        self.groups = [group for _, _, group in trainable]
        self._check()
        # Writing through .data leaves the version counters alone, so that the graph of an accepted
        # point can be used again after a rejected trial has come and gone.
        self._data = [as_real(tensor.data) for tensor in self.tensors]
        self._addresses = [*map(Tensor.data_ptr, self.tensors)]
        self._shapes = [data.shape for data in self._data]
        self.sizes = [data.numel() for data in self._data]
        self.offsets = [0, *accumulate(self.sizes)]
        self.size = self.offsets[-1]
        self.layout = [[position, size] for (position, _, _), size in zip(trainable, self.sizes)]
        self.device = self.tensors[0].device
        dtypes = {data.dtype for data in self._data}
        self.dtype = working_dtype(*dtypes)
        self.coarsest = max(dtypes, key=lambda dtype: torch.finfo(dtype).eps)
        self._uniform = dtypes == {self.dtype}
        self._any_complex = any(tensor.is_complex() for tensor in self.tensors)

    def _check(self) -> None:
        if not self.tensors:
            raise ValueError(
                "No parameter can take a gradient. Give the optimizer a floating-point tensor."
            )
        for tensor in self.tensors:
            refuse_sharded(tensor)
            if tensor.layout != torch.strided:
                raise ValueError(
                    "Sparse parameters are not supported; sparse gradients are. Use to_dense()."
                )
        if len(devices := {str(tensor.device) for tensor in self.tensors}) > 1:
            raise ValueError(
                f"The parameters lie on several devices ({', '.join(sorted(devices))}). "
                "Move them to one device, or use one process per device with process_group=."
            )
        if len({tensor.data_ptr() for tensor in self.tensors}) < len(self.tensors):
            raise ValueError(
                "Two different parameters share their memory. Tie weights by using the same Parameter "
                "object in both places."
            )

    def _follow_storage(self) -> None:
        """A forward pass may have moved a parameter, as an RNN's `flatten_parameters` does on CUDA."""
        if [*map(Tensor.data_ptr, self.tensors)] != self._addresses:
            self._data = [as_real(tensor.data) for tensor in self.tensors]
            self._addresses = [*map(Tensor.data_ptr, self.tensors)]

    def read(self) -> Tensor:
        self._follow_storage()
        return self.flatten(self._data)

    def write(self, x: Tensor) -> Tensor:
        """Copy `x` into the parameters. Returns it as they hold it, after any rounding."""
        self._follow_storage()
        if not self._uniform:  # Older torch has no list kernel that converts dtypes on CUDA.
            for data, piece in zip(self._data, _unflatten_dense_tensors(x, self._data)):
                data.copy_(piece)
        elif self.size > _SMALL:
            torch._foreach_copy_(self._data, _unflatten_dense_tensors(x, self._data))
        else:
            staged, pieces = self._staging
            staged.copy_(x)
            torch._foreach_copy_(self._data, pieces)
        # An enclosing autocast block would go on using its cached casts of the old values.
        torch.clear_autocast_cache()
        return x if self._uniform else self.read()

    @cached_property
    def _staging(self) -> tuple[Tensor, list[Tensor]]:
        staged = torch.empty(self.size, dtype=self.dtype, device=self.device)
        return staged, _unflatten_dense_tensors(staged, self._data)

    def mark_changed(self) -> None:
        """Let autograd refuse graphs that were built before the parameters moved."""
        torch.autograd.graph.increment_version(self.tensors)

    def flatten(self, tensors: Sequence[Tensor | None], batch: Sequence[int] = ()) -> Tensor:
        """One vector, or a batch of them, from a tensor per parameter. None stands for zeros."""
        if not (batch or self._any_complex) and len(tensors) > 1 and all(map(_is_plain, tensors)):
            flat = _flatten_dense_tensors(tensors)
            return flat if flat.dtype is self.dtype else flat.to(self.dtype)
        pieces = []
        for tensor, size in zip(tensors, self.sizes):
            if tensor is None:
                tensor = torch.zeros(*batch, size, dtype=self.dtype, device=self.device)
            elif tensor.layout != torch.strided:
                tensor = tensor.to_dense()
            elif type(tensor) is not Tensor:
                tensor = Tensor.as_subclass(tensor, Tensor)
            pieces.append((as_real(tensor) if self._any_complex else tensor).reshape(*batch, size))
        flat = torch.cat(pieces, -1).to(self.dtype)
        return flat.detach() if flat.requires_grad else flat

    def split(self, vectors: Tensor) -> list[Tensor]:
        """A tensor per parameter, in its shape and dtype, behind any batch dimension."""
        if batch := vectors.shape[:-1]:
            pieces = [
                part.reshape(batch + s)
                for part, s in zip(vectors.split_with_sizes(self.sizes, -1), self._shapes)
            ]
        else:
            pieces = list(_unflatten_dense_tensors(vectors.contiguous(), self._data))
        if self._uniform and not self._any_complex:
            return pieces
        return [from_real(piece, tensor.dtype) for piece, tensor in zip(pieces, self.tensors)]
