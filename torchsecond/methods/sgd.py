"""Stochastic gradient descent."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.optim.sgd import sgd

from torchsecond.core.operands import Operands, Tensors
from torchsecond.core.options import COMMON_RULES, FLAG, NON_NEGATIVE, POSITIVE, Params, one_of
from torchsecond.core.stochastic_optimizer import TORCH_DEFAULTS, TORCH_RULES, StochasticOptimizer
from torchsecond.objective.penalties import is_set

_DECAY_POWERS = {None: 0.0, "inverse": 1.0, "inverse_sqrt": 0.5}
_KERNEL_OPTIONS = ("maximize", "foreach", "fused")
_OWN_RULES = TORCH_RULES | {
    "momentum": NON_NEGATIVE,
    "dampening": NON_NEGATIVE,
    "nesterov": FLAG,
    "lr_decay": one_of(*_DECAY_POWERS),
    "average": FLAG,
    "radius": POSITIVE.or_none(),
    "lazy": FLAG,
}


class SGD(StochasticOptimizer):
    """`torch.optim.SGD`, on its kernel, with decaying steps, averaging, projection and lazy updates.

    Args:
        params: parameters or parameter groups.
        lr: the step, or the c of a decaying one.
        momentum, dampening, weight_decay, nesterov, maximize, foreach, fused: as in torch.
        check_finite: refuse a gradient that is not finite. By default only on the CPU, where nothing waits for it.
        lr_decay: None, "inverse" for c/k, or "inverse_sqrt" for c/√k.
        average: keep the mean of the iterates; see `averaged_parameters`.
        radius: project each group onto the ball of this Euclidean radius.
        lazy: touch only the rows of a sparse gradient. A row gets the weight decay that it missed when
            it is next touched, or on `flush`; its momentum rests in between.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> w.sum().backward()
        >>> ts.SGD([w], lr=0.5).step()
        >>> w.tolist()
        [-0.5, -0.5]
    """

    _rules = COMMON_RULES | _OWN_RULES
    _per_group = ("lr", *_OWN_RULES)

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-3,
        momentum: float = 0.0,
        dampening: float = 0.0,
        weight_decay: float = 0.0,
        nesterov: bool = False,
        *,
        lr_decay: str | None = None,
        average: bool = False,
        radius: float | None = None,
        lazy: bool = False,
        **options: Any,
    ) -> None:
        own = {
            "lr": lr,
            "momentum": momentum,
            "dampening": dampening,
            "weight_decay": weight_decay,
            "nesterov": nesterov,
        }
        super().__init__(
            params,
            TORCH_DEFAULTS
            | own
            | {"lr_decay": lr_decay, "average": average, "radius": radius, "lazy": lazy},
            options,
        )

    def _check_combination(self, group: dict[str, Any]) -> None:
        super()._check_combination(group)
        boxed = is_set(group, "lower") or is_set(group, "upper")
        if group["nesterov"] and (not group["momentum"] or group["dampening"]):
            raise ValueError("nesterov=True needs momentum > 0 and dampening = 0.")
        if group["radius"] is not None and boxed:
            raise ValueError(
                "A group cannot be projected onto both a ball and a box. Remove radius or the bounds."
            )
        if group["lazy"] and (group["average"] or group["radius"] is not None or boxed):
            raise ValueError(
                "average, radius and bounds touch every row, so they cannot be lazy. Set lazy=False."
            )
        if group["lazy"] and group["lr"] * group["weight_decay"] >= 1:
            raise ValueError("lazy=True needs lr * weight_decay < 1. Lower one of them.")

    def _update(self, operands: Operands) -> None:
        group, states = operands.group, [self.state[parameter] for parameter in operands.parameters]
        for state in states:
            state["step"] = state.get("step", 0) + 1
        lr = float(group["lr"])
        if group["lr_decay"]:
            lr /= max(state["step"] for state in states) ** _DECAY_POWERS[group["lr_decay"]]
        buffers = [state.get("momentum_buffer") for state in states] if group["momentum"] else []
        if operands.plain and all(
            buffer is not None and not buffer.is_sparse for buffer in buffers
        ):
            for batch in operands.batches(buffers) if buffers else operands.batches():
                _plain_kernel(group, lr, *batch)
        else:
            _update_any(group, lr, states, operands.values, operands.gradients)

    def _finish(self, operands: Operands) -> None:
        group, parameters, values = operands.group, operands.parameters, operands.values
        if group["radius"] is not None:
            moved = {id(parameter) for parameter in parameters}
            values = values + [p for p in group["params"] if p.requires_grad and id(p) not in moved]
            length = torch.stack([value.norm().to(values[0].device) for value in values]).norm()
            for value in values:
                value.mul_((group["radius"] / length).clamp_max(1).to(value.device))
        for parameter, value in zip(parameters, values) if group["average"] else ():
            state = self.state[parameter]
            state["averaged"] = state.get("averaged", 0) + 1
            state["average"] = torch.lerp(state.get("average", value), value, 1 / state["averaged"])

    def averaged_parameters(self) -> list[Tensor]:
        """The mean of each parameter's iterates; its present value in a group without `average`.

        Example:
            >>> w = torch.zeros(1, requires_grad=True)
            >>> optimizer = ts.SGD([w], lr=1.0, average=True)
            >>> losses = [optimizer.step(w.sum) for _ in range(3)]
            >>> optimizer.averaged_parameters()[0].tolist()
            [-2.0]
        """
        if not any(group["average"] for group in self.param_groups):
            raise ValueError("No average has been kept. Pass average=True.")
        return [
            self.state.get(p, {}).get("average", p).detach().to(p.dtype, copy=True)
            for p in self._all_parameters()
        ]

    @torch.no_grad()
    def flush(self) -> None:
        """Apply the weight decay that lazy updates still owe. Call it before using the parameters.

        Example:
            >>> table = torch.nn.Embedding.from_pretrained(torch.ones(2, 1), freeze=False, sparse=True)
            >>> optimizer = ts.SGD(table.parameters(), lr=0.5, weight_decay=1.0, lazy=True)
            >>> loss = optimizer.step(lambda: table(torch.tensor([0])).sum())
            >>> optimizer.flush()
            >>> table.weight[1].item()
            0.5
        """
        for parameter in self._all_parameters():
            if "decay_paid" in (state := self.state.get(parameter, {})):
                parameter.mul_(_collect_decay(state, slice(None), parameter))


def _plain_kernel(
    group: dict[str, Any], lr: float, values: Tensors, gradients: Tensors, buffers: Tensors = ()
) -> None:
    """torch's arithmetic to the bit, in fewer calls and passes. That pays for the check on the gradients."""
    momentum = group["momentum"]
    if group["weight_decay"]:
        gradients = torch._foreach_add(gradients, values, alpha=group["weight_decay"])
    if len(buffers) == 1 and not group["dampening"]:
        # Times one, the product is rounded before the sum, as in torch's two passes. add() would fuse them.
        torch.addcmul(
            gradients[0], buffers[0], buffers[0].new_ones(()), value=momentum, out=buffers[0]
        )
    elif buffers:
        torch._foreach_mul_(buffers, momentum)
        torch._foreach_add_(buffers, gradients, alpha=1 - group["dampening"])
    if buffers:
        gradients = (
            torch._foreach_add(gradients, buffers, alpha=momentum) if group["nesterov"] else buffers
        )
    torch._foreach_add_(values, gradients, alpha=-lr)


def _update_any(
    group: dict[str, Any],
    lr: float,
    states: list[dict[str, Any]],
    values: list[Tensor],
    gradients: list[Tensor],
) -> None:
    eager = []
    for state, value, gradient in zip(states, values, gradients):
        if gradient.is_sparse and group["lazy"]:
            _update_rows(group, lr, state, value, gradient.coalesce())
        else:
            eager.append((state, value, gradient.to_dense() if group["weight_decay"] else gradient))
    if eager:
        buffers = [state.get("momentum_buffer") for state, _, _ in eager]
        if any(buffer is not None and buffer.is_sparse for buffer in buffers):
            buffers = [
                b if b is None or g.is_sparse else b.to_dense()
                for b, (_, _, g) in zip(buffers, eager)
            ]
        _kernel(
            group,
            lr,
            [value for _, value, _ in eager],
            [gradient for _, _, gradient in eager],
            buffers,
        )
        for (state, _, _), buffer in zip(eager, buffers) if group["momentum"] else ():
            state["momentum_buffer"] = buffer


def _kernel(
    group: dict[str, Any],
    lr: float,
    values: list[Tensor],
    gradients: list[Tensor],
    buffers: list[Any],
) -> None:
    sparse = any(gradient.is_sparse for gradient in gradients)
    options = {
        name: group[name]
        for name in ("weight_decay", "momentum", "dampening", "nesterov", *_KERNEL_OPTIONS)
    }
    sgd(values, gradients, buffers, has_sparse_grad=sparse, lr=lr, **options)


def _collect_decay(state: dict[str, Any], rows: Tensor | slice, like: Tensor) -> Tensor:
    """The factor by which some rows have yet to shrink. They count as paid up afterwards."""
    state["decay_paid"] = state["decay_paid"].cpu()
    owed = (state["decay_due"] - state["decay_paid"][rows]).exp()
    state["decay_paid"][rows] = state["decay_due"]
    return owed.view(-1, *[1] * (like.ndim - 1)).to(like.dtype.to_real()).to(like.device)


def _update_rows(
    group: dict[str, Any], lr: float, state: dict[str, Any], value: Tensor, gradient: Tensor
) -> None:
    if gradient.sparse_dim() != 1:
        raise ValueError(
            "lazy=True needs gradients that are sparse by rows, as an Embedding's are. Set lazy=False."
        )
    rows = gradient.indices()[0]
    block = value[rows]
    if group["weight_decay"]:
        # Decay is a running product, kept as a logarithm so that it cannot underflow.
        if (
            "decay_paid" not in state
        ):  # The logarithms need float64, which only the CPU is sure to have.
            state.update(
                decay_due=0.0, decay_paid=torch.zeros(len(value), dtype=torch.float64, device="cpu")
            )
        rows_on_host = rows.cpu()
        block *= _collect_decay(state, rows_on_host, value)
        state["decay_due"] += math.log1p(-lr * group["weight_decay"])
        state["decay_paid"][rows_on_host] = state["decay_due"]
    if group["momentum"] and "momentum_buffer" not in state:
        state["momentum_buffer"] = torch.zeros_like(value)
    buffers = [state["momentum_buffer"][rows] if group["momentum"] else None]
    _kernel(group, lr, [block], [gradient.values()], buffers)
    value[rows] = block
    if group["momentum"]:
        state["momentum_buffer"][rows] = buffers[0]
