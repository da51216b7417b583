"""The user's function of one curve, evaluated and differentiated for a batch of fits."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsecond.curves.inputs import Curves
from torchsecond.linalg.vectors import random_like

_LEAVES_TORCH = {"__array__", "numpy", "__float__", "item", "tolist"}
_ADVICE = (
    "Write f in torch operations, so that it can be differentiated: torch.exp for np.exp or math.exp, "
    "torch.special for scipy.special, and torch.as_tensor around constant arrays."
)


class _StaysInTorch(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _LEAVES_TORCH and args[0].requires_grad:
            raise TypeError(f"f takes a parameter out of torch, as NumPy and math do. {_ADVICE}")
        return func(*args, **(kwargs or {}))


def map_over_fits(f: Callable[..., Any], x: Tensor, has_own_x: bool, params: Tensor) -> Tensor:
    """f for each row of parameters."""

    def one(x: Tensor, row: Tensor) -> Tensor:
        return f(x, *row.unbind()).to(row.dtype)

    if len(params) > 1:
        try:
            return torch.vmap(one, (0 if has_own_x else None, 0))(x, params)
        except RuntimeError as error:
            if isinstance(error, torch.OutOfMemoryError):
                raise
            warnings.warn(  # Python shows it once, and a fault in f itself is raised again below.
                "torch.vmap cannot map f over the fits, so it is called for each in turn, which is slow. "
                "Use torch.where in place of if, and no operation in place.",
                stacklevel=1,
            )
    return torch.stack([one(x[index] if has_own_x else x, row) for index, row in enumerate(params)])


class Model:
    """A model that works point by point is given a copy of each parameter for each point, so that one backward
    pass yields every Jacobian. Any other is mapped over the fits, and takes a pass for each parameter.

    Attributes:
        uses_gradients: whether f holds a tensor of its own that requires grad.
    """

    def __init__(self, f: Callable[..., Any], sample: Curves) -> None:
        """`sample` is one fit, on which f is tried out."""
        self._f, self._points = f, sample.y.shape[-1]
        x, start = sample.x.detach()[0] if sample.has_own_x else sample.x.detach(), sample.start[0]
        with torch.enable_grad():
            with _StaysInTorch():
                self._check_output(self._call_first(x, start.clone().requires_grad_()), x)
            self.uses_gradients = f(x, *start).requires_grad
        self._is_pointwise = self._works_point_by_point(x, sample.has_own_x, start)

    def _call_first(self, x: Tensor, params: Tensor) -> Any:
        try:
            return self._f(x, *params)
        except TypeError as error:
            if "numpy" not in str(error):
                raise
            raise TypeError(f"f mixes NumPy arrays with tensors. {_ADVICE}") from error

    def _check_output(self, values: Any, x: Tensor) -> None:
        if not (isinstance(values, Tensor) and values.requires_grad):
            raise TypeError(
                f"f must return a tensor computed from its parameters, not this {type(values).__name__}. {_ADVICE}"
            )
        if values.is_complex():
            raise ValueError("f must return real values. Put the real and imaginary parts end to end, as in ydata.")
        if values.shape not in ((self._points,), (), (1,)):
            raise ValueError(
                f"f returns shape {tuple(values.shape)} for xdata of shape {tuple(x.shape)}, but ydata has "
                f"{self._points} points for each curve. Put the points on the last axis of both, and pass "
                "batched_x=True if each fit has its own xdata."
            )

    def _works_point_by_point(self, x: Tensor, has_own_x: bool, start: Tensor) -> bool:
        """Whether two sets of parameters, dealt out among the points of three curves, give each point its own value."""
        two = start + random_like(start.expand(2, -1), 0).abs() * torch.where(start == 0, 1, start) / 50
        deal = random_like(start.new_empty(3, self._points), 1) > 0
        xs = torch.stack([x, x.roll(1, -1), x * 1.01]) if has_own_x else x
        try:
            pairs = [[self._f(each, *params) for params in two] for each in (xs if has_own_x else [x])]
            first, second = (torch.stack([values.expand(self._points) for values in side]) for side in zip(*pairs))
            expected = torch.where(deal, first, second)
            copies = torch.where(deal, two[0, :, None, None], two[1, :, None, None])
            found = self._f(xs.movedim(0, -2) if has_own_x else x, *copies)
            finite = expected.isfinite()
            gap, size = (torch.where(finite, part, 0).abs().max() for part in (found - expected, expected))
            return found.shape == deal.shape and bool((gap <= 100 * torch.finfo(start.dtype).eps * size) & (size > 0))
        except Exception:  # It was written for numbers, and may do anything with arrays.
            return False

    def values(self, x: Tensor, has_own_x: bool, params: Tensor) -> Tensor:
        """The curves, as (fits, points), for parameters (fits, P)."""
        return map_over_fits(self._f, x, has_own_x, params).reshape(len(params), -1).expand(-1, self._points)

    @torch.inference_mode(False)
    @torch.enable_grad()
    def linearised(self, x: Tensor, has_own_x: bool, params: Tensor) -> tuple[Tensor, Tensor]:
        """The curves, and their Jacobians as (fits, P, points)."""
        shape = len(params), self._points
        x, params = (tensor.clone() if tensor.is_inference() else tensor for tensor in (x, params))
        if self._is_pointwise:
            inputs = [column.expand(shape).requires_grad_() for column in params.mT[..., None].unbind()]
            values = self._f(x.movedim(0, -2) if has_own_x else x, *inputs)
            slopes = torch.autograd.grad(values, inputs, torch.ones_like(values), materialize_grads=True)
        else:
            params = params.detach().requires_grad_()
            values = self.values(x, has_own_x, params)
            seeds = torch.zeros_like(values, requires_grad=True)
            (pulled,) = torch.autograd.grad(values, params, seeds, create_graph=True)
            slopes = tuple(torch.autograd.grad(total, seeds, retain_graph=True)[0] for total in pulled.sum(0))
        return values.detach().to(params.dtype), torch.stack(slopes, 1)
