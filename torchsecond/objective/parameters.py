"""The trainable parameters as one flat real vector of n entries."""

import copy
from collections.abc import Container, Sequence
from functools import cached_property, reduce
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._utils import _flatten_dense_tensors, _unflatten_dense_tensors

from torchsecond.linalg.vectors import random_like

Group = dict[str, Any]
"""One of an optimizer's `param_groups`."""

# Up to this many entries, a vector is written through a buffer whose views are made only once. One
# more copy of so short a vector costs less than making new views of it.
_MAX_STAGED_SIZE = 2**14
# A subclass's `add_` is tried with steps of these sizes. A rule may differ from a plain sum only
# for large steps, as one that wraps an angle does.
_PROBE_STEP_SIZES = (0.1, 10)


def working_dtype(*dtypes: torch.dtype) -> torch.dtype:
    """The real dtype for arithmetic and state: the widest one given, and at least float32."""
    return reduce(torch.promote_types, (dtype.to_real() for dtype in dtypes), torch.float32)


def as_real(tensor: Tensor) -> Tensor:
    """A complex tensor as real and imaginary parts, in a last dimension of 2. Others as given."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def from_real(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """The inverse of `as_real`, in the given dtype."""
    tensor = tensor.to(dtype.to_real())
    return torch.complex(tensor[..., 0], tensor[..., 1]) if dtype.is_complex else tensor


def refuse_sharded(parameter: Tensor) -> None:
    """Raise a ValueError for a parameter of which each rank holds only a part."""
    has_sharded_type = type(parameter).__name__ in ("DTensor", "FlatParameter")
    if has_sharded_type or hasattr(parameter, "_fsdp_flattened"):
        raise ValueError(
            "Sharded parameters (DTensor, FSDP) are not supported. Keep a whole copy of the model "
            "on each rank and pass process_group=, with or without DistributedDataParallel."
        )


def refuse_own_update_rule(parameter: Tensor) -> None:
    """Raise a ValueError for a tensor subclass whose `add_` is not a plain sum.

    torch's optimizers step by `add_`, so they follow such a rule. Those here would bypass it.
    """
    if type(parameter).add_ is Tensor.add_ or _adds_plainly(parameter):
        return
    overriding_classes = " and ".join(
        kind.__name__
        for kind in type(parameter).__mro__
        if "add_" in vars(kind) and not kind.__module__.startswith("torch.")
    )
    raise ValueError(
        f"A parameter of type {type(parameter).__qualname__} ({overriding_classes}) has an update "
        "rule of its own, as on a Lie group, but steps here are plain sums. Optimise a plain "
        "tensor, such as a step in the tangent space."
    )


@torch.no_grad()
def _adds_plainly(parameter: Tensor) -> bool:
    """Whether `add_` gives plain sums, when it is tried on a copy."""
    probe = copy.deepcopy(parameter)
    values = Tensor.as_subclass(probe, Tensor)
    for size in _PROBE_STEP_SIZES:
        step = size * random_like(values, 0)
        expected = values + step
        probe.add_(step)
        if not torch.allclose(Tensor.as_subclass(probe, Tensor), expected):
            return False
    return True


def _is_plain(tensor: Tensor | None) -> bool:
    """Whether it is a dense tensor with no subclass and no graph."""
    return type(tensor) is Tensor and tensor.layout is torch.strided and not tensor.requires_grad


class _Trainable(NamedTuple):
    """A trainable tensor, with its index among all the tensors of the groups."""

    position: int
    tensor: Tensor
    group: Group


def _trainable_and_frozen(
    groups: Sequence[Group], by_hand: Container[int]
) -> tuple[list[_Trainable], dict[int, Tensor]]:
    """The trainable tensors, and the frozen ones by position. `FlatParameters` defines the terms.

    A trainable tensor that is listed twice counts once. Empty and integer tensors are left out.
    """
    listed = [(tensor, group) for group in groups for tensor in group["params"]]
    are_all_by_hand = not any(tensor.requires_grad for tensor, _ in listed)
    trainable_by_identity = {}
    frozen = {}
    for position, (tensor, group) in enumerate(listed):
        if tensor.numel() == 0 or not (tensor.is_floating_point() or tensor.is_complex()):
            continue
        if tensor.requires_grad or position in by_hand or are_all_by_hand:
            trainable_by_identity[id(tensor)] = _Trainable(position, tensor, group)
        else:
            frozen[position] = tensor
    return list(trainable_by_identity.values()), frozen


class FlatParameters:
    """Maps between the user's tensors and one real vector. A complex number takes two entries.

    A tensor's *position* is its index among all the tensors of the groups. A tensor is *trainable*
    if it requires a gradient, or if the closure writes its `.grad` by hand. Where no tensor
    requires a gradient, the closure is taken to do that for all of them.

    Args:
        by_hand: the positions of the tensors whose `.grad` the closure is known to write.

    Attributes:
        tensors: the trainable tensors, in the order of the vector.
        groups: the group of each.
        sizes: the number of real entries of each. `size` is their sum, n.
        offsets: where each begins in the vector, and then n.
        layout: the position and size of each. Saved state is valid only for the same layout.
        frozen: by position, the other tensors that could take a gradient.
        dtype: the vector's dtype.
        coarsest: the least precise real dtype among the trainable tensors.
    """

    def __init__(self, groups: Sequence[Group], by_hand: Container[int] = ()) -> None:
        trainable, self.frozen = _trainable_and_frozen(groups, by_hand)
        self.tensors = [entry.tensor for entry in trainable]
        self.groups = [entry.group for entry in trainable]
        self._check_tensors()
        self._view_storage()

        self._shapes = [data.shape for data in self._data]
        self.sizes = [data.numel() for data in self._data]
        self.offsets = [0, *accumulate(self.sizes)]
        self.size = self.offsets[-1]
        self.layout = [[entry.position, size] for entry, size in zip(trainable, self.sizes)]

        self.device = self.tensors[0].device
        dtypes = {data.dtype for data in self._data}
        self.dtype = working_dtype(*dtypes)
        self.coarsest = max(dtypes, key=lambda dtype: torch.finfo(dtype).eps)
        self._needs_casts = dtypes != {self.dtype}
        self._has_complex = any(tensor.is_complex() for tensor in self.tensors)

    def _check_tensors(self) -> None:
        """Raise a ValueError unless the trainable tensors can form one vector on one device."""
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
        devices = {str(tensor.device) for tensor in self.tensors}
        if len(devices) > 1:
            raise ValueError(
                f"The parameters lie on several devices ({', '.join(sorted(devices))}). "
                "Move them to one device, or use one process per device with process_group=."
            )
        if len({tensor.data_ptr() for tensor in self.tensors}) < len(self.tensors):
            raise ValueError(
                "Two different parameters share their memory. Tie weights by using the same "
                "Parameter object in both places."
            )

    def _view_storage(self) -> None:
        """Take a real view of each tensor's memory, and note its address."""
        # Writing through `.data` leaves the version counters alone. So the graph of an accepted
        # point can still be used after a rejected trial has been written and undone.
        self._data = [as_real(tensor.data) for tensor in self.tensors]
        self._addresses = [*map(Tensor.data_ptr, self.tensors)]

    def _follow_storage(self) -> None:
        """Renew the views if a tensor has moved, as by an RNN's `flatten_parameters` on CUDA."""
        if [*map(Tensor.data_ptr, self.tensors)] != self._addresses:
            self._view_storage()

    def read(self) -> Tensor:
        """(n,). A copy of the parameters' values."""
        self._follow_storage()
        return self.flatten(self._data)

    def write(self, x: Tensor) -> Tensor:
        """Copy `x`, of shape (n,), into the parameters. Returns it as rounded to their dtypes."""
        self._follow_storage()
        if self._needs_casts:
            # Older torch has no list kernel that converts dtypes on CUDA.
            for data, piece in zip(self._data, _unflatten_dense_tensors(x, self._data)):
                data.copy_(piece)
        elif self.size > _MAX_STAGED_SIZE:
            torch._foreach_copy_(self._data, _unflatten_dense_tensors(x, self._data))
        else:
            buffer, views = self._staging
            buffer.copy_(x)
            torch._foreach_copy_(self._data, views)
        # An enclosing autocast block would go on using its cached casts of the old values.
        torch.clear_autocast_cache()
        return self.read() if self._needs_casts else x

    @cached_property
    def _staging(self) -> tuple[Tensor, list[Tensor]]:
        """A buffer of shape (n,), and a view of it for each parameter."""
        buffer = torch.empty(self.size, dtype=self.dtype, device=self.device)
        return buffer, _unflatten_dense_tensors(buffer, self._data)

    def mark_changed(self) -> None:
        """Advance the version counters, so that autograd refuses graphs from before the move."""
        torch.autograd.graph.increment_version(self.tensors)

    def flatten(self, tensors: Sequence[Tensor | None], batch: Sequence[int] = ()) -> Tensor:
        """Join one tensor for each parameter into a new tensor of shape (*batch, n), with no graph.

        Each tensor has the shape (*batch, *parameter.shape). None stands for zeros.
        """
        # torch's own function is faster, but for a single tensor it returns a view and not a copy.
        if not (batch or self._has_complex) and len(tensors) > 1 and all(map(_is_plain, tensors)):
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
            if self._has_complex:
                tensor = as_real(tensor)
            pieces.append(tensor.reshape(*batch, size))
        flat = torch.cat(pieces, -1).to(self.dtype)
        return flat.detach() if flat.requires_grad else flat

    def split(self, vectors: Tensor) -> list[Tensor]:
        """The inverse of `flatten`: from (*batch, n) to a tensor for each parameter, in its dtype.

        The results may be views of `vectors`.
        """
        batch = vectors.shape[:-1]
        if batch:
            parts = vectors.split_with_sizes(self.sizes, -1)
            pieces = [part.reshape(batch + shape) for part, shape in zip(parts, self._shapes)]
        else:
            pieces = list(_unflatten_dense_tensors(vectors.contiguous(), self._data))
        if self._needs_casts or self._has_complex:
            return [from_real(piece, tensor.dtype) for piece, tensor in zip(pieces, self.tensors)]
        return pieces
