"""Runs torch's fused operations as their parts, while a closure is recorded.

The fast Jacobian needs each parameter to meet the data in a plain product or sum. A fused
operation such as `layer_norm` hides that inside one autograd node. So `run_unfused` stands in for
each torch function that the closure calls, and replaces those in `_REPLACEMENTS` by equivalents
whose graphs show their parts. The replacements take the arguments of torch's own functions.
"""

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

TorchFunction = Callable[..., Any]


def _normalise(func: TorchFunction, by_channel: bool, *args: Any, **kwargs: Any) -> Tensor:
    """Normalise without the weight and the bias, and then apply each as an operation of its own."""
    arguments = _SIGNATURES[func].bind(*args, **kwargs).arguments
    weight = arguments.pop("weight", None)
    bias = arguments.pop("bias", None)
    result = func(**arguments)
    for parameter, apply in ((weight, torch.mul), (bias, torch.add)):
        if parameter is not None:
            if by_channel:
                parameter = parameter.view(_channel_shape(result))
            result = apply(result, parameter.to(result.dtype))
    return result


def _channel_shape(batch: Tensor) -> tuple[int, ...]:
    """The shape in which a value for each channel broadcasts to (samples, channels, *space)."""
    return (-1, *[1] * (batch.ndim - 2))


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    return v * (g / torch.norm_except_dim(v, 2, dim))


def _prelu(input: Tensor, weight: Tensor) -> Tensor:
    slope_shape = _channel_shape(input) if input.ndim > 1 else ()
    return torch.where(input > 0, input, input * weight.view(slope_shape))


def _bilinear(input1: Tensor, input2: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """A linear layer on the outer product of the two inputs."""
    outer_products = (input1[..., None] * input2[..., None, :]).flatten(-2)
    return F.linear(outer_products, weight.flatten(1), bias)


def _on_plain_kernels(func: TorchFunction, *args: Any, **kwargs: Any) -> Any:
    """Call the function with torch's fused backends switched off."""
    with PLAIN_KERNELS.held():
        return func(*args, **kwargs)


def _recurrent(func: TorchFunction, written_out: TorchFunction, *args: Any, **kwargs: Any) -> Any:
    # On the CPU, torch's plain kernels record a cell's parts, and are faster than `written_out`.
    if kwargs or args[0].is_cpu:
        return _on_plain_kernels(func, *args, **kwargs)
    return written_out(*args)


def _poisson_nll_loss(*args: Any, **kwargs: Any) -> Tensor:
    """torch's own loss, annotated with its Fisher information if its input is the mean.

    That information, 1/mean, differs from the second derivative, and the graph does not show it.
    """
    loss = F.poisson_nll_loss(*args, **kwargs)
    call = _SIGNATURES[F.poisson_nll_loss].bind(*args, **kwargs)
    call.apply_defaults()
    mean = call.arguments["input"]
    target = call.arguments["target"]
    eps = call.arguments["eps"]
    if call.arguments["log_input"] or target.requires_grad:
        return loss
    shape = torch.broadcast_shapes(mean.shape, target.shape)
    entry_weight = 1 / shape.numel() if call.arguments["reduction"] == "mean" else 1
    return annotate(loss, mean, lambda mu: (entry_weight / (mu + eps)).expand(shape))


# Whether each normalisation has a weight and a bias by channel, and not by its last dimensions.
_NORM_IS_BY_CHANNEL: dict[TorchFunction, bool] = {
    F.layer_norm: False,
    F.rms_norm: False,
    F.group_norm: True,
    F.batch_norm: True,
    F.instance_norm: True,
}
_SIGNATURES: dict[TorchFunction, inspect.Signature] = {
    func: inspect.signature(func) for func in (*_NORM_IS_BY_CHANNEL, F.poisson_nll_loss)
}
# torch records the parts of these itself, unless a backend such as cuDNN takes them over.
_FUSED_BY_BACKEND: tuple[TorchFunction, ...] = (
    torch.rnn_tanh,
    torch.rnn_relu,
    F.scaled_dot_product_attention,
    F.multi_head_attention_forward,
)
_REPLACEMENTS: dict[TorchFunction, TorchFunction] = {
    **{
        func: partial(_normalise, func, by_channel)
        for func, by_channel in _NORM_IS_BY_CHANNEL.items()
    },
    **{func: partial(_on_plain_kernels, func) for func in _FUSED_BY_BACKEND},
    torch.lstm: partial(_recurrent, torch.lstm, recurrent.lstm),
    torch.gru: partial(_recurrent, torch.gru, recurrent.gru),
    torch.lstm_cell: recurrent.lstm_cell,
    torch.gru_cell: recurrent.gru_cell,
    torch._weight_norm: _weight_norm,
    torch.prelu: _prelu,
    torch.bilinear: _bilinear,
    F.poisson_nll_loss: _poisson_nll_loss,
}


def run_unfused(func: TorchFunction, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Call a torch function, or its replacement if it has one."""
    replacement = _REPLACEMENTS.get(func)
    if replacement is None:
        return func(*args, **kwargs)
    if _saved_tensors_are_hooked():
        return _run_within_checkpoint(func, replacement, args, kwargs)
    return replacement(*args, **kwargs)


def _run_within_checkpoint(
    func: TorchFunction, replacement: TorchFunction, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    """Return the replacement's result, while a checkpoint sees only the original function.

    In the backward pass, a checkpoint runs the original code again. It requires that to save the
    same tensors, and to draw the same random numbers, as the forward pass did. So the replacement
    runs with its own hooks and a copy of the random state, and then the original runs as well.
    """
    gpus = {arg.device for arg in args if isinstance(arg, Tensor) and arg.is_cuda}
    with (
        torch.random.fork_rng(gpus),
        torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach),
    ):
        result = replacement(*args, **kwargs)
    if func in _NORM_IS_BY_CHANNEL:
        # The copies keep running statistics from being updated a second time. `batch_norm` passes
        # them by position, and `instance_norm` by keyword.
        args = tuple(map(_copy_if_tensor, args))
        kwargs = {name: _copy_if_tensor(value) for name, value in kwargs.items()}
    func(*args, **kwargs)
    return result


def _copy_if_tensor(value: object) -> object:
    return value.clone() if isinstance(value, Tensor) else value


def _saved_tensors_are_hooked() -> bool:
    """Whether hooks such as a checkpoint's are active. torch then refuses to disable them."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks(""):
            return False
    except RuntimeError:
        return True
