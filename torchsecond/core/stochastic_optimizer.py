"""The base of the optimizers that take a set step on whatever gradient they are given."""

import numbers
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

from torchsecond.core.loop import Run
from torchsecond.core.operands import Operands, gradients_sum_finitely, stored_entries
from torchsecond.core.optimizer import Optimizer
from torchsecond.linalg.vectors import norm
from torchsecond.objective.closure import Closure, ensure_gradient
from torchsecond.objective.objective import Point
from torchsecond.objective.penalties import bound, is_set
from torchsecond.objective.tape import gradient_stamps
from torchsecond.search.step import Step


class StochasticOptimizer(Optimizer):
    """Works tensor by tensor, as torch's optimizers do, so options and devices may differ by group."""

    _penalties = ("lower", "upper")
    _replays_randomness = False
    _consumed: list[tuple[int, int]] | None = None
    _consumed_gradients: Sequence[Tensor | None] = ()

    def _update(self, operands: Operands) -> None:
        """Change the operands' values."""
        raise NotImplementedError

    def _finish(self, operands: Operands) -> None:
        """Called after the update and the projection onto the bounds."""

    @staticmethod
    def profile_hook_step(func: Callable[..., Any]) -> Callable[..., Any]:
        """torch's wrapper costs as much as a small update, so it runs only if a hook or profiler is waiting."""
        hooked = torch.optim.Optimizer.profile_hook_step(func)

        @wraps(func)
        def step(self: Optimizer, *args: Any, **kwargs: Any) -> Any:
            own = self._optimizer_step_pre_hooks or self._optimizer_step_post_hooks
            watched = (
                own or _global_optimizer_pre_hooks or _global_optimizer_post_hooks or torch.autograd._profiler_enabled()
            )
            return (hooked if watched else func)(self, *args, **kwargs)

        return step

    def _check_combination(self, group: dict[str, Any]) -> None:
        if not isinstance(group["weight_decay"], numbers.Real):
            raise ValueError(f"{self._name} takes weight_decay as one number per group. Use more groups.")

    def step(self, closure: Closure | None = None) -> Any:
        """Take one step on `.grad`, after calling the closure if there is one.

        With `max_iter` or a tolerance set, run the loop that `minimize` runs instead.
        """
        options = self.param_groups[0]
        if options["max_iter"] != 1 or options["tolerance_grad"] is not None or options["tolerance_change"] is not None:
            return super().step(closure)
        self._check_changed_groups()
        self.result = None
        if closure is None and self._ranks.group is None:
            return self._update_all()
        parameters = self._all_parameters()
        if self._ranks.group is not None and not self.state:
            for parameter in parameters:
                self._ranks.broadcast(parameter.data)
        loss = None if closure is None else self._call(closure, parameters)
        if self._ranks.group is not None:
            for parameter in filter(lambda tensor: tensor.requires_grad, parameters):
                local = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad.to_dense()
                parameter.grad = self._ranks.mean(local)
        try:
            self._update_all()
        finally:
            if closure is not None:
                # Held, so that no new gradient can be given the identity of an old one.
                self._consumed_gradients = [parameter.grad for parameter in parameters]
                self._consumed = gradient_stamps(parameters)
        return loss

    def _call(self, closure: Closure, parameters: list[Tensor]) -> Any:
        # Gradients gathered since the last step are kept, as trainers accumulate them that way.
        if self._consumed == gradient_stamps(parameters):
            for parameter in parameters:
                parameter.grad = None
        self._consumed_gradients = []
        for group in self.param_groups:
            _clamp(group, group["params"], (parameter.data for parameter in group["params"]))
        with torch.enable_grad():
            loss = ensure_gradient(closure(), parameters)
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
            if not gradients_sum_finitely(groups):  # The sum may merely have overflowed.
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
        state["master"] = torch.where(master.to(parameter.dtype) == parameter, master, parameter).float()
        return state["master"]


def _clamp(group: dict[str, Any], parameters: list[Tensor], values: Iterable[Tensor]) -> None:
    for parameter, value in zip(parameters, values) if is_set(group, "lower") or is_set(group, "upper") else ():
        if parameter.requires_grad:
            value.clamp_(bound(group, "lower", parameter), bound(group, "upper", parameter))


def _check_finite(parameters: list[Tensor]) -> None:
    for index, parameter in enumerate(parameters):
        if parameter.grad is not None and not stored_entries(parameter.grad).isfinite().all():
            raise ValueError(
                f"The gradient of parameter {index} is not finite (NaN or infinite), so no parameter was "
                "changed. Lower lr, check the batch, or catch this error to skip the batch."
            )
