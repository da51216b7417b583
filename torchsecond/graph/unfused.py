"""Runs fused operations as their parts, so that each parameter meets the data in a plain product or sum."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsecond.graph import recurrent
from torchsecond.losses.annotation import annotate
from torchsecond.objective.switches import PLAIN_KERNELS


def _normalised(func: Callable[..., Tensor], by_channel: bool, *args: Any, **kwargs: Any) -> Tensor:
    call = _SIGNATURES[func].bind(*args, **kwargs).arguments
    weight, bias = call.pop("weight", None), call.pop("bias", None)
    result = func(**call)
    shape = (-1, *[1] * (result.ndim - 2))
    for part, combine in ((weight, torch.mul), (bias, torch.add)):
        if part is not None:
            result = combine(result, (part.view(shape) if by_channel else part).to(result.dtype))
    return result


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    return v * (g / torch.norm_except_dim(v, 2, dim))


def _prelu(input: Tensor, weight: Tensor) -> Tensor:
    return torch.where(
        input > 0,
        input,
        input * weight.view([-1, *[1] * (input.ndim - 2)] if input.ndim > 1 else ()),
    )


def _bilinear(input1: Tensor, input2: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    return F.linear((input1[..., None] * input2[..., None, :]).flatten(-2), weight.flatten(1), bias)


def _on_plain_kernels(func: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    with PLAIN_KERNELS.held():
        return func(*args, **kwargs)


def _recurrent(
    func: Callable[..., Any], written_out: Callable[..., Any], *args: Any, **kwargs: Any
) -> Any:
    """The CPU's plain kernels record a cell's parts themselves, and faster."""
    if kwargs or args[0].is_cpu:
        return _on_plain_kernels(func, *args, **kwargs)
    return written_out(*args)


def _poisson(*args: Any, **kwargs: Any) -> Tensor:
    """With the mean as input, the expected information is not the observed one, and no node tells of it."""
    loss, call = (
        F.poisson_nll_loss(*args, **kwargs),
        _SIGNATURES[F.poisson_nll_loss].bind(*args, **kwargs),
    )
    call.apply_defaults()
    mean, target, eps, reduction = (
        call.arguments[name] for name in ("input", "target", "eps", "reduction")
    )
    if call.arguments["log_input"] or target.requires_grad:
        return loss
    shape = torch.broadcast_shapes(mean.shape, target.shape)
    share = 1 / shape.numel() if reduction == "mean" else 1
    return annotate(loss, mean, lambda mu: (share / (mu + eps)).expand(shape))


_NORMS: dict[Any, bool] = {
    F.layer_norm: False,
    F.rms_norm: False,
    F.group_norm: True,
    F.batch_norm: True,
    F.instance_norm: True,
}
_SIGNATURES: dict[Any, inspect.Signature] = {
    func: inspect.signature(func) for func in (*_NORMS, F.poisson_nll_loss)
}
_FUSED_BY_BACKEND = (
    torch.rnn_tanh,
    torch.rnn_relu,
    F.scaled_dot_product_attention,
    F.multi_head_attention_forward,
)
_PARTS: dict[Any, Callable[..., Any]] = {
    **{func: partial(_normalised, func, by_channel) for func, by_channel in _NORMS.items()},
    **{func: partial(_on_plain_kernels, func) for func in _FUSED_BY_BACKEND},
    torch.lstm: partial(_recurrent, torch.lstm, recurrent.lstm),
    torch.gru: partial(_recurrent, torch.gru, recurrent.gru),
    torch.lstm_cell: recurrent.lstm_cell,
    torch.gru_cell: recurrent.gru_cell,
    torch._weight_norm: _weight_norm,
    torch.prelu: _prelu,
    torch.bilinear: _bilinear,
    F.poisson_nll_loss: _poisson,
}


def run_unfused(func: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if (parts := _PARTS.get(func)) is None:
        return func(*args, **kwargs)
    if not _saving_is_hooked():
        return parts(*args, **kwargs)
    # A checkpoint runs the function as written again, and needs it to save the same tensors and draw alike.
    with (
        torch.random.fork_rng(_gpus(args)),
        torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach),
    ):
        result = parts(*args, **kwargs)
    func(
        *(arg.clone() if func in _NORMS and isinstance(arg, Tensor) else arg for arg in args),
        **kwargs,
    )
    return result


def _gpus(args: tuple[Any, ...]) -> set[torch.device]:
    return {arg.device for arg in args if isinstance(arg, Tensor) and arg.is_cuda}


def _saving_is_hooked() -> bool:
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks(""):
            return False
    except RuntimeError:
        return True
