"""The base of `SGD` and `Adagrad`, which take a set step on whatever gradient they are given.

By default their `step` works as torch's does: it updates each tensor from its `.grad`, with no flat
vector, no search and no test for convergence. `minimize`, and a `step` with `max_iter` or a
tolerance set, run the same update inside the shared loop.
"""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsecond.core.method import Run
from torchsecond.core.operands import Operands, gradients_sum_finitely, stored_entries
from torchsecond.core.optimizer import Optimizer
from torchsecond.core.options import FLAG, PlainOptions, Rule
from torchsecond.linalg.vectors import norm
from torchsecond.objective.closure import Closure, ClosureRules
from torchsecond.objective.parameters import Group
from torchsecond.objective.penalties import bound, is_set
from torchsecond.objective.point import Point
from torchsecond.objective.returned import ensure_gradient
from torchsecond.objective.tape import GradientStamps, gradient_stamps
from torchsecond.search.step import Step

# The options that these optimizers share with torch's, and `check_finite`.
TORCH_RULES = {
    "maximize": FLAG,
    "foreach": FLAG.or_none(),
    "fused": FLAG.or_none(),
    "differentiable": Rule(
        lambda value: value is False, "False, as autograd cannot follow these steps"
    ),
    "check_finite": FLAG.or_none(),
}


class StochasticOptimizer(Optimizer):
    """Works tensor by tensor, so options and devices may differ between groups.

    A method defines `_update`, and may define `_finish`.
    """

    _penalties = ("lower", "upper")
    _has_broadcast = False
    """Whether all ranks have been given the first rank's parameters."""
    _used_stamps: GradientStamps | None = None
    """The identity and version of each gradient that the last step with a closure used."""
    _used_gradients: Sequence[Tensor | None] = ()
    """Those gradients. They are kept alive, so that no new one can get the same identity."""

    def _update(self, operands: Operands) -> None:
        """Take the method's step on one group, by changing `operands.values` in place."""
        raise NotImplementedError

    def _finish(self, operands: Operands) -> None:
        """Called for each group after its update and the projection onto its bounds."""

    def _closure_rules(self, options: Mapping[str, Any]) -> ClosureRules:
        return ClosureRules(replays_randomness=False, allows_other_loss=True)

    def _check_combination(self, group: Group) -> None:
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
        # Perhaps only the first rank has loaded the model that goes with this state.
        self._has_broadcast = False

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        self._has_broadcast = False

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """If true, a GradScaler always calls `step`, and leaves the unscaling to `_unscale`.

        Otherwise it would skip `step` on a rank that overflows, and leave the others waiting.
        """
        return self._ranks.group is not None

    def _unscale(self, parameters: list[Tensor]) -> bool:
        """Divide the gradients by a GradScaler's scale. Returns whether any rank has overflowed."""
        # A GradScaler sets these two attributes for the length of its call of `step`.
        scale = getattr(self, "grad_scale", None)
        found_inf = getattr(self, "found_inf", None)
        if scale is not None:
            for parameter in parameters:
                if parameter.grad is not None:
                    parameter.grad.div_(scale)
        return self._ranks.any(found_inf is not None and bool(found_inf))

    def step(self, closure: Closure | None = None) -> Any:
        """Take one step on `.grad`, after calling the closure if there is one.

        With `max_iter` or a tolerance set, run the loop that `minimize` runs instead.
        """
        group = self.param_groups[0]
        has_tolerance = group["tolerance_grad"] is not None or group["tolerance_change"] is not None
        if has_tolerance:  # Only then is the view made, which would slow the usual step.
            options = PlainOptions(group)
            has_tolerance = (
                options["tolerance_grad"] is not None or options["tolerance_change"] is not None
            )
        if group["max_iter"] != 1 or has_tolerance:
            if closure is None:
                raise TypeError(
                    f"With max_iter or a tolerance, {self._name} evaluates the loss itself. Call "
                    "step(closure), or leave those options out."
                )
            return super().step(closure)
        self.result = None
        if closure is None and self._ranks.group is None:
            # The usual training loop, for which nothing but the update is needed.
            self._check_changed_groups()
            self._update_all()
            return None
        parameters = self._all_parameters()
        with self._ranks.together(parameters):
            self._check_changed_groups()
            return self._step_with_closure_or_ranks(closure, parameters)

    def _step_with_closure_or_ranks(self, closure: Closure | None, parameters: list[Tensor]) -> Any:
        """Call any closure, average the gradients over any ranks, and update the parameters.

        Returns what the closure returned, or None.
        """
        if self._ranks.any(not self._has_broadcast):
            self._ranks.broadcast([parameter.data for parameter in parameters])
            self._has_broadcast = True
        loss = None if closure is None else self._call_closure(closure, parameters)
        if self._ranks.group is not None:
            has_overflowed = self._unscale(parameters)
            if has_overflowed:
                return loss
            self._average_gradients([tensor for tensor in parameters if tensor.requires_grad])
        try:
            self._update_all()
        finally:
            if closure is not None:
                self._used_gradients = [parameter.grad for parameter in parameters]
                self._used_stamps = gradient_stamps(parameters)
        return loss

    def _average_gradients(self, parameters: list[Tensor]) -> None:
        """Replace each `.grad` by its mean over the ranks, with zeros for a rank that has none.

        A parameter for which no rank has a gradient keeps None, as it would on a single rank.
        """
        has_gradient = [parameter.grad is not None for parameter in parameters]
        flags = parameters[0].new_tensor(has_gradient, dtype=torch.float32)
        shares_of_ranks = self._ranks.mean(flags).tolist()
        used = [parameter for parameter, share in zip(parameters, shares_of_ranks) if share > 0]
        own_gradients = [
            torch.zeros_like(parameter) if parameter.grad is None else parameter.grad.to_dense()
            for parameter in used
        ]
        for parameter, mean in zip(used, self._ranks.means(own_gradients)):
            parameter.grad = mean

    def _call_closure(self, closure: Closure, parameters: list[Tensor]) -> Any:
        """Call it within the bounds, and differentiate its loss if it does not do so itself."""
        # Clear the gradients only if they are those that the last step used. Any that were made
        # since are kept, as trainers accumulate gradients that way.
        if self._used_stamps == gradient_stamps(parameters):
            for parameter in parameters:
                parameter.grad = None
        self._used_gradients = []
        for group in self.param_groups:
            values = (parameter.data for parameter in group["params"])
            _clamp_to_bounds(group, group["params"], values)

        # This list keeps the earlier gradients alive, so that their stamps stay unique.
        earlier_gradients = [parameter.grad for parameter in parameters]
        earlier_stamps = None
        if any(gradient is not None for gradient in earlier_gradients):
            earlier_stamps = gradient_stamps(parameters)
        with torch.enable_grad():
            loss = closure()
            # A trainer's closure returns None if the gradients are made elsewhere, or if the batch
            # is to be skipped.
            if loss is not None:
                is_shard = self._ranks.count > 1
                ensure_gradient(loss, parameters, is_shard, untouched=earlier_stamps)
        return loss

    def _advance(self, run: Run, point: Point) -> Step | None:
        """One update within the shared loop. None if it ends where the loss is not finite."""
        objective = run.objective
        # The update reads `.grad` and moves the parameters itself, so the objective must first put
        # the point's gradient there, and then forget where the parameters are.
        objective.restore(point)
        objective.prepare_to_move()
        self._update_all()
        end = objective.evaluate(objective.parameters.read())
        if not end.finite:
            return None
        return Step(end, norm(end.x - point.x))

    def _update_all(self) -> None:
        """Update every group. If a checked gradient is not finite, raise and update none."""
        with torch.set_grad_enabled(False):
            groups = [Operands(group, self._master_copy) for group in self.param_groups]
            checked = [operands for operands in groups if operands.checks_finite]
            if not gradients_sum_finitely(checked):
                # Look at each entry, as the sum of finite numbers may merely have overflowed.
                _check_finite(self._all_parameters())
            for operands in groups:
                if operands.parameters:
                    self._update(operands)
                    _clamp_to_bounds(operands.group, operands.parameters, operands.values)
                    self._finish(operands)
                    operands.write_back()

    def _master_copy(self, parameter: Tensor) -> Tensor:
        """The float32 copy of a 16-bit parameter, in which steps too small for 16 bits add up.

        An entry that no longer rounds to the parameter's was edited by the user, and is replaced.
        """
        state = self.state[parameter]
        master = state.get("master", parameter)
        is_unedited = master.to(parameter.dtype) == parameter
        state["master"] = torch.where(is_unedited, master, parameter).float()
        return state["master"]


def _clamp_to_bounds(group: Group, parameters: list[Tensor], values: Iterable[Tensor]) -> None:
    """Clamp each of `values`, in place, to the bounds of the matching trainable parameter."""
    if not (is_set(group, "lower") or is_set(group, "upper")):
        return
    for parameter, value in zip(parameters, values):
        if parameter.requires_grad:
            value.clamp_(bound(group, "lower", parameter), bound(group, "upper", parameter))


def _check_finite(parameters: list[Tensor]) -> None:
    for index, parameter in enumerate(parameters):
        if parameter.grad is not None and not stored_entries(parameter.grad).isfinite().all():
            raise ValueError(
                f"The gradient of parameter {index} is not finite (NaN or infinite), so no "
                "parameter was changed. Lower lr, check the batch, or catch this error to skip the "
                "batch."
            )
