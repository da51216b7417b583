"""Stochastic gradient descent.

The update is torch's, and is in `sgd_updates.py`. Around it, a step here:

1. divides lr by k or √k at the k-th step, if `lr_decay` asks;
2. projects each group onto its bounds, or onto a ball;
3. adds the new iterate to the mean of all iterates (Polyak and Juditsky 1992), if `average` asks.
"""

from typing import Never

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from torchsecond.core.operands import Operands
from torchsecond.core.options import (
    COMMON_RULES,
    FLAG,
    NON_NEGATIVE,
    POSITIVE,
    Params,
    PerEntry,
    one_of,
)
from torchsecond.core.stochastic_optimizer import TORCH_RULES, StochasticOptimizer
from torchsecond.methods.sgd_updates import ParameterState, settle_decay, update_parameters
from torchsecond.objective.parameters import Group
from torchsecond.objective.penalties import is_set

# For each value of `lr_decay`, the power of the step count by which lr is divided.
_DECAY_POWERS = {None: 0.0, "inverse": 1.0, "inverse_sqrt": 0.5}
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
    """`torch.optim.SGD`, with decaying steps, averaging, projection and lazy updates.

    Args:
        params: parameters or parameter groups.
        lr: the step, or the c of a decaying one.
        momentum, dampening, weight_decay, nesterov, maximize, foreach, fused: as in torch. As
            there, dampening has no effect without momentum.
        differentiable: must be False, as autograd cannot follow these steps.
        check_finite: refuse a gradient that is not finite. By default only on the CPU, where the
            check does not have to wait for a device.
        lr_decay: None, "inverse" for c/k, or "inverse_sqrt" for c/√k.
        average: keep the mean of the iterates; see `averaged_parameters`.
        radius: project each group onto the ball of this Euclidean radius.
        lazy: touch only the rows of a sparse gradient. A row gets the weight decay that it missed
            when it is next touched, or on `flush`; its momentum rests in between. A dense gradient
            is applied as usual.
        max_iter, max_eval, tolerance_grad, tolerance_change, lower, upper, process_group: see
            "Options of every optimizer" in docs/reference.md.
        **unsupported: any other option is a ValueError, which says what can be used.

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
        maximize: bool = False,
        foreach: bool | None = None,
        differentiable: bool = False,
        fused: bool | None = None,
        check_finite: bool | None = None,
        lr_decay: str | None = None,
        average: bool = False,
        radius: float | None = None,
        lazy: bool = False,
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        lower: PerEntry = None,
        upper: PerEntry = None,
        process_group: ProcessGroup | None = None,
        **unsupported: Never,
    ) -> None:
        options = {
            "lr": lr,
            "momentum": momentum,
            "dampening": dampening,
            "weight_decay": weight_decay,
            "nesterov": nesterov,
            "maximize": maximize,
            "foreach": foreach,
            "differentiable": differentiable,
            "fused": fused,
            "check_finite": check_finite,
            "lr_decay": lr_decay,
            "average": average,
            "radius": radius,
            "lazy": lazy,
            "max_iter": max_iter,
            "max_eval": max_eval,
            "tolerance_grad": tolerance_grad,
            "tolerance_change": tolerance_change,
            "lower": lower,
            "upper": upper,
            "process_group": process_group,
        }
        super().__init__(params, options, unsupported)

    def _check_combination(self, group: Group) -> None:
        super()._check_combination(group)
        has_bounds = is_set(group, "lower") or is_set(group, "upper")
        has_ball = group["radius"] is not None
        if group["nesterov"] and (not group["momentum"] or group["dampening"]):
            raise ValueError("nesterov=True needs momentum > 0 and dampening = 0.")
        if has_ball and has_bounds:
            raise ValueError(
                "A group cannot be projected onto both a ball and a box. "
                "Remove radius or the bounds."
            )
        if group["lazy"] and (group["average"] or has_ball or has_bounds):
            raise ValueError(
                "average, radius and bounds touch every row, so they cannot be lazy. "
                "Set lazy=False."
            )
        if group["lazy"] and group["lr"] * group["weight_decay"] >= 1:
            raise ValueError("lazy=True needs lr * weight_decay < 1. Lower one of them.")

    def _update(self, operands: Operands) -> None:
        group = operands.group
        states: list[ParameterState] = [self.state[parameter] for parameter in operands.parameters]
        for state in states:
            state["step"] = state.get("step", 0) + 1
        lr = float(group["lr"])
        if group["lr_decay"]:
            # A group has one lr, but a parameter's count pauses while it has no gradient.
            step_count = max(state["step"] for state in states)
            lr /= step_count ** _DECAY_POWERS[group["lr_decay"]]
        update_parameters(operands, states, lr)

    def _finish(self, operands: Operands) -> None:
        if operands.group["radius"] is not None:
            _project_onto_ball(operands)
        if operands.group["average"]:
            for parameter, value in zip(operands.parameters, operands.values):
                state: ParameterState = self.state[parameter]
                state["averaged"] = state.get("averaged", 0) + 1
                mean = state.get("average", value)
                state["average"] = torch.lerp(mean, value, 1 / state["averaged"])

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
        averages = []
        for parameter in self._all_parameters():
            state: ParameterState = self.state.get(parameter, {})
            mean = state.get("average", parameter)
            averages.append(mean.detach().to(parameter.dtype, copy=True))
        return averages

    @torch.no_grad()
    def flush(self) -> None:
        """Apply the weight decay that lazy updates still owe. Call it before using the parameters.

        Example:
            >>> ones = torch.ones(2, 1)
            >>> table = torch.nn.Embedding.from_pretrained(ones, freeze=False, sparse=True)
            >>> optimizer = ts.SGD(table.parameters(), lr=0.5, weight_decay=1.0, lazy=True)
            >>> loss = optimizer.step(lambda: table(torch.tensor([0])).sum())
            >>> optimizer.flush()
            >>> table.weight[1].item()
            0.5
        """
        for parameter in self._all_parameters():
            state: ParameterState = self.state.get(parameter, {})
            if "decay_paid" in state:
                parameter.mul_(settle_decay(state, rows=slice(None), like=parameter))


def _project_onto_ball(operands: Operands) -> None:
    """Scale the group's trainable parameters, taken as one vector, back to within its radius."""
    group = operands.group
    updated = {id(parameter) for parameter in operands.parameters}
    without_gradient = [
        parameter
        for parameter in group["params"]
        if parameter.requires_grad and id(parameter) not in updated
    ]
    values = operands.values + without_gradient
    device = values[0].device
    length = torch.stack([value.norm().to(device) for value in values]).norm()
    for value in values:
        factor = (group["radius"] / length).clamp_max(1)
        value.mul_(factor.to(value.device))
