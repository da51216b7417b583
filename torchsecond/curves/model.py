"""The curves of a batch of fits, and their Jacobians by autograd or by the user's `jac`.

A torch model that works point by point is given a copy of each parameter for each point. Then the
gradient of the sum of all values is every fit's Jacobian, in one backward pass. Any other takes a
pass for each parameter.
"""

import math
import warnings
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.curves.arrays import end_to_end
from torchsecond.curves.batched import ArrayFunction, BatchedFunction, TensorFunction
from torchsecond.curves.calling import Function, Library, ShapeError, call, find_convention
from torchsecond.curves.data import Curves
from torchsecond.curves.first_call import FirstCall
from torchsecond.curves.xdata import X, map_x, select_x
from torchsecond.linalg.rounding import SAME_CURVE_ROUNDINGS

# The parameters with which f is tried out differ from the start by up to this share.
_PROBE_SPREAD = 0.04
# To try f on other grids, x is shrunk by these shares. They stay within the range on which f works.
_GRID_SHRINKAGES = (0.1, 0.2)


class Model(NamedTuple):
    """The user's f and `jac`, with what trial calls have shown of them."""

    function: BatchedFunction
    jac: BatchedFunction | None
    is_pointwise: bool
    """Whether autograd serves, and f accepts a separate copy of each parameter for each point."""
    holds_graph: bool
    """Whether f uses a tensor of its own that requires grad."""

    @property
    def has_derivatives(self) -> bool:
        return self.jac is not None or self.function.library is Library.TORCH

    def values(self, x: X, params: Tensor) -> Tensor:
        """(fits, M), for parameters (fits, P)."""
        values = self.function(x, params)
        return end_to_end(values) if self.function.is_complex else values

    def linearised(self, curves: Curves, params: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and their Jacobians as (fits, P, M), which may be wrong or not finite."""
        if self.is_pointwise and len(params) == 1:
            # After an error the general way decides what it means.
            with suppress(Exception):
                return self._one_pointwise(curves, params)
        if self.jac is None:
            return self._by_autograd(curves, params)
        jacobian = self.jac(curves.x, params).mT
        if self.function.is_complex:
            jacobian = end_to_end(jacobian)
        return self.values(curves.x, params), jacobian

    def _one_pointwise(self, curves: Curves, params: Tensor) -> tuple[Tensor, Tensor]:
        """`linearised` for one fit. The graph holds f alone, as each further node costs time."""
        with torch.inference_mode(False):
            x = map_x(_for_autograd, select_x(curves.x, curves.has_own_x, 0))
            by_point = params.expand(curves.y.shape[1], -1)
            copies: tuple[Tensor, ...] = torch.unbind_copy(by_point, 1)  # type: ignore
            leaves = (copy.requires_grad_() for copy in copies)
            # Anything but a tensor raises below, and the caller then takes the general way.
            values: Tensor = self.function.f(x, *leaves)  # type: ignore[assignment]
            if values.shape != copies[0].shape or values.dtype is not params.dtype:
                raise ShapeError("f's values must be converted")
            columns = torch.autograd.grad(values, copies, torch.ones_like(values))
        return values.detach().unsqueeze(0), torch.stack(columns).unsqueeze(0)

    def _by_autograd(self, curves: Curves, params: Tensor) -> tuple[Tensor, Tensor]:
        """`linearised` for any number of fits. The Jacobian is NaN if autograd cannot give it."""
        shape = (*params.shape, curves.y.shape[-1])
        # Leaving inference mode also turns gradients on.
        with torch.inference_mode(False):
            x = map_x(_for_autograd, curves.x)
            inputs = params.clone()
            if self.is_pointwise:
                inputs = inputs[..., None].expand(shape)
            values = self.values(x, inputs.requires_grad_())
            try:
                jacobian = self._backward(values, inputs)
            except torch.OutOfMemoryError:
                raise
            except RuntimeError:  # There is no graph, or one of its operations has no derivative.
                jacobian = params.new_full(shape, math.nan)
        return values.detach(), jacobian

    def _backward(self, values: Tensor, inputs: Tensor) -> Tensor:
        """The Jacobian (fits, P, M). `inputs` has that shape if f is pointwise, else (fits, P)."""
        if self.is_pointwise:
            return torch.autograd.grad(values, inputs, torch.ones_like(values))[0]
        # Jᵀu is linear in u, and the gradient of its entry j in u is the column j of J.
        seeds = torch.zeros_like(values, requires_grad=True)
        (pulled_back,) = torch.autograd.grad(values, inputs, seeds, create_graph=True)
        columns = []
        for total in pulled_back.sum(0):
            columns.append(torch.autograd.grad(total, seeds, retain_graph=True)[0])
        return torch.stack(columns, 1)


def build_model(f: Function, jac: Function | None, curves: Curves, first_call: FirstCall) -> Model:
    """Learn by calls near the start how f and `jac` take a batch. `curves` must have no graph."""
    library = first_call.convention.library
    is_complex = first_call.values.is_complex()
    points = curves.y.shape[-1] // (2 if is_complex else 1)
    sample = curves.rows(slice(first_call.row, first_call.row + 1))
    x = select_x(sample.x, sample.has_own_x, 0)
    start = sample.start[0]

    def batched(function: Function, library: Library, shape: tuple[int, ...]) -> BatchedFunction:
        kind = ArrayFunction if library is Library.NUMPY else TensorFunction
        result = kind(function, library, curves.has_own_x, shape, is_complex)
        if len(curves.y) > 1 and library is not Library.MIXED:
            grids = map_x(_three_grids, sample.x) if sample.has_own_x else sample.x
            result.try_batches(grids, _near_start(sample, 3))
        return result

    function = batched(f, library, (points,))
    if library is Library.TORCH and len(curves.y) > 1 and not function.takes_batches:
        warnings.warn(
            "torch.vmap cannot map f over the fits, so it is called for each in turn, which is "
            "slow. Use torch.where in place of if, and no operation in place.",
            stacklevel=3,
        )
    batched_jac = None
    if jac is not None:
        shape = (points, len(start))
        check = partial(_check_jacobian, shape=shape)
        convention, _ = find_convention(jac, {first_call.convention.form: x}, start, check)
        batched_jac = batched(jac, convention.library, shape)
    uses_autograd = library is Library.TORCH and jac is None
    is_pointwise = uses_autograd and not is_complex and _works_point_by_point(f, x, sample)
    with torch.enable_grad():
        holds_graph = library is not Library.NUMPY and call(f, library, x, start).requires_grad
    return Model(function, batched_jac, is_pointwise, holds_graph)


def _check_jacobian(jacobian: Tensor, shape: tuple[int, int]) -> None:
    if jacobian.shape != shape:
        raise ShapeError(
            f"jac returns shape {tuple(jacobian.shape)}, but must return {shape}: "
            "a row for each point, and a column for each parameter.",
        )


def _works_point_by_point(f: Function, x: X, sample: Curves) -> bool:
    """Whether two sets of parameters, dealt out among the points, give each point its own value."""
    first, second = _near_start(sample, 2)
    takes_first = _irregular(sample.y.shape[1], first) > 0.0
    try:
        expected = torch.where(
            takes_first,
            call(f, Library.TORCH, x, first),
            call(f, Library.TORCH, x, second),
        )
        found = call(f, Library.TORCH, x, torch.where(takes_first, first[:, None], second[:, None]))
    except Exception:  # It was written for numbers, and may do anything with arrays.
        return False
    if found.shape != expected.shape:
        return False
    # A point at which the curve is not finite says nothing.
    error = torch.where(expected.isfinite(), found - expected, 0.0).abs_().max()
    size = expected.nan_to_num(0, 0, 0).abs_().max()
    return bool(error < size * (SAME_CURVE_ROUNDINGS * torch.finfo(first.dtype).eps))


def _for_autograd(tensor: Tensor) -> Tensor:
    return tensor.clone() if tensor.is_inference() else tensor


def _irregular(count: int, like: Tensor) -> Tensor:
    """Numbers within ±1 that have no period, and of which the first two differ in sign."""
    return torch.arange(1, count + 1, dtype=like.dtype, device=like.device).square_().sin_()


def _near_start(sample: Curves, count: int) -> Tensor:
    """(count, P): parameters within the bounds, which differ from each other and from zero."""
    start = sample.start.expand(count, -1)
    shares = _irregular(start.numel(), start).view_as(start).abs_() * _PROBE_SPREAD
    moves = shares * start.masked_fill(start == 0.0, 1)
    if sample.bounds is None:
        return start + moves
    is_inside = sample.bounds.clamp(start + moves) == start + moves
    return sample.bounds.clamp(torch.where(is_inside, start + moves, start - moves))


def _three_grids(x: Tensor) -> Tensor:
    """One fit's x and two more within its range, with other ends, spacings and means."""
    if not x.is_floating_point():
        return torch.cat([x, x, x])
    # It is off centre, so that the mean of a symmetric grid moves too.
    fixed_point = (x.amin(-1, keepdim=True) + 2 * x.amax(-1, keepdim=True)) / 3
    shrunk = [torch.lerp(x, fixed_point, share) for share in _GRID_SHRINKAGES]
    return torch.cat([x, *shrunk])
