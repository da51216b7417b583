"""The base of the optimizers that take a set step on whatever gradient they are given."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsecond.core.loop import Run
from torchsecond.core.operands import Operands, gradients_sum_finitely, stored_entries
from torchsecond.core.optimizer import Optimizer
from torchsecond.core.options import FLAG, Rule
from torchsecond.linalg.vectors import norm
from torchsecond.objective.closure import Closure, ClosureRules
from torchsecond.objective.penalties import bound, is_set
from torchsecond.objective.point import Point
from torchsecond.objective.returned import ensure_gradient
from torchsecond.objective.tape import gradient_stamps
from torchsecond.search.step import Step

TORCH_RULES = {
    "maximize": FLAG,
    "foreach": FLAG.or_none(),
    "fused": FLAG.or_none(),
    "differentiable": Rule(
        lambda value: value is False, "False, as autograd cannot follow these steps"
    ),
    "check_finite": FLAG.or_none(),
}
TORCH_DEFAULTS = {
    "maximize": False,
    "foreach": None,
    "fused": None,
    "differentiable": False,
    "check_finite": None,
}


class StochasticOptimizer(Optimizer):
    """Works tensor by tensor, as torch's optimizers do, so options and devices may differ by group."""

    _penalties = ("lower", "upper")
    _has_broadcast = False
    _consumed: list[tuple[int, int]] | None = None
    _consumed_gradients: Sequence[Tensor | None] = ()

    def _update(self, operands: Operands) -> None:
        """Change the operands' values."""
        raise NotImplementedError

    def _finish(self, operands: Operands) -> None:
        """Called after the update and the projection onto the bounds."""

    def _closure_rules(self, options: Mapping[str, Any]) -> ClosureRules:
        return ClosureRules(replays_randomness=False, allows_other_loss=True)

    def _check_combination(self, group: dict[str, Any]) -> None:
        if not isinstance(group["weight_decay"], numbers.Real):
            raise ValueError(
                f"{self._name} takes weight_decay as one number per group. Use more groups."
            )
        if group["fused"] and group["foreach"]:
            raise ValueError(
                "fused=True and foreach=True are two kernels for one step. Choose one."
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._has_broadcast = (
            False  # Perhaps only the first rank has loaded the model that goes with this state.
        )

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        self._has_broadcast = False

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """Otherwise a GradScaler would skip `step` on the rank that overflows, and leave the others waiting."""
        return self._ranks.group is not None

    def _unscale(self, parameters: list[Tensor]) -> bool:
        """Do a GradScaler's work. Returns whether any rank has overflowed."""
        scale, overflowed = getattr(self, "grad_scale", None), getattr(self, "found_inf", None)
        for gradient in (p.grad for p in parameters if p.grad is not None and scale is not None):
            gradient.div_(scale)  # type: ignore[arg-type]
        return self._ranks.any(overflowed is not None and bool(overflowed))

    def step(self, closure: Closure | None = None) -> Any:
        """Take one step on `.grad`, after calling the closure if there is one.

        With `max_iter` or a tolerance set, run the loop that `minimize` runs instead.
        """
        options = self.param_groups[0]
        if (
            options["max_iter"] != 1
            or options["tolerance_grad"] is not None
            or options["tolerance_change"] is not None
        ):
            return super().step(closure)
        self.result = None
        if closure is None and self._ranks.group is None:
            self._check_changed_groups()
            return self._update_all()
        parameters = self._all_parameters()
        with self._ranks.together(parameters):
            self._check_changed_groups()
            return self._step_with(closure, parameters)

    def _step_with(self, closure: Closure | None, parameters: list[Tensor]) -> Any:
        if self._ranks.any(not self._has_broadcast):
            self._ranks.broadcast([parameter.data for parameter in parameters])
            self._has_broadcast = True
        loss = None if closure is None else self._call(closure, parameters)
        if self._ranks.group is not None:
            if self._unscale(parameters):
                return loss
            self._average([tensor for tensor in parameters if tensor.requires_grad])
        try:
            self._update_all()
        finally:
            if closure is not None:
                # Held, so that no new gradient can be given the identity of an old one.
                self._consumed_gradients = [parameter.grad for parameter in parameters]
                self._consumed = gradient_stamps(parameters)
        return loss

    def _average(self, parameters: list[Tensor]) -> None:
        """A parameter that no rank has used keeps no gradient, as on one rank."""
        users = self._ranks.mean(
            parameters[0].new_tensor([p.grad is not None for p in parameters], dtype=torch.float32)
        )
        used = [parameter for parameter, share in zip(parameters, users.tolist()) if share]
        local = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in used]
        for parameter, mean in zip(used, self._ranks.means(local)):
            parameter.grad = mean

    def _call(self, closure: Closure, parameters: list[Tensor]) -> Any:
        # Gradients gathered since the last step are kept, as trainers accumulate them that way.
        if self._consumed == gradient_stamps(parameters):
            for parameter in parameters:
                parameter.grad = None
        self._consumed_gradients = []
        for group in self.param_groups:
            _clamp(group, group["params"], (parameter.data for parameter in group["params"]))
        held, before = [parameter.grad for parameter in parameters], gradient_stamps(parameters)
        with torch.enable_grad():
            loss = closure()
            # A trainer's closure returns None if the gradients are made elsewhere, or the batch is to be skipped.
            if loss is not None:
                untouched = before if any(gradient is not None for gradient in held) else None
                ensure_gradient(loss, parameters, self._ranks.count > 1, untouched=untouched)
        return loss

    def _advance(self, run: Run, point: Point) -> Step | None:
        objective = run.objective
        objective.rest_on(point)
        objective.release()
        self._update_all()
        end = objective.evaluate(objective.parameters.read())
        return Step(end, norm(end.x - point.x)) if end.finite else None

    def _update_all(self) -> None:
        with torch.set_grad_enabled(False):
            groups = [Operands(group, self._master) for group in self.param_groups]
            checked = [operands for operands in groups if operands.is_checked]
            if not gradients_sum_finitely(checked):  # The sum may merely have overflowed.
                _check_finite(self._all_parameters())
            for operands in groups:
                if operands.parameters:
                    self._update(operands)
                    _clamp(operands.group, operands.parameters, operands.values)
                    self._finish(operands)
                    operands.write_back()

    def _master(self, parameter: Tensor) -> Tensor:
        """A float32 copy that gathers steps too small for 16 bits, and follows the user's edits."""
        state = self.state[parameter]
        master = state.get("master", parameter)
        state["master"] = torch.where(
            master.to(parameter.dtype) == parameter, master, parameter
        ).float()
        return state["master"]


def _clamp(group: dict[str, Any], parameters: list[Tensor], values: Iterable[Tensor]) -> None:
    for parameter, value in (
        zip(parameters, values) if is_set(group, "lower") or is_set(group, "upper") else ()
    ):
        if parameter.requires_grad:
            value.clamp_(bound(group, "lower", parameter), bound(group, "upper", parameter))


def _check_finite(parameters: list[Tensor]) -> None:
    for index, parameter in enumerate(parameters):
        if parameter.grad is not None and not stored_entries(parameter.grad).isfinite().all():
            raise ValueError(
                f"The gradient of parameter {index} is not finite (NaN or infinite), so no parameter was "
                "changed. Lower lr, check the batch, or catch this error to skip the batch."
            )
