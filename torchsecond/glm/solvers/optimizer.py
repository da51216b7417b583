"""Runs the optimizer that the user chose, in place of the Newton driver and on the same budget."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchsecond.core.optimizer import Optimizer
from torchsecond.core.result import Record, Result, Status, Stop
from torchsecond.glm.separation import find_separation
from torchsecond.glm.solvers import convergence
from torchsecond.glm.solvers.budget import Budget
from torchsecond.glm.solvers.objective import Objective
from torchsecond.objective.penalties import NEUTRAL, is_set

OptimizerChoice = str | Callable[..., Optimizer]

# Separation is looked for once the gradient is below this share of the rows' mean weight. The
# search takes a pass over the design, so it is not made at every iteration.
_GRADIENT_OF_SEPARATION = 1e-11


class OptimizerRun(NamedTuple):
    parameters: Tensor
    stop: Stop
    result: Result
    """The optimizer's own account of this stage."""


def run_optimizer(
    choice: OptimizerChoice,
    objective: Objective,
    start: Tensor,
    budget: Budget,
) -> OptimizerRun:
    """Minimise the objective from the parameters `start`."""
    model = objective.model
    parameters = start.clone().requires_grad_()
    group: dict[str, object] = {"params": [parameters]}
    if objective.penalty is not None:
        group["l1"] = objective.penalty
    optimizer = _build(choice, group)

    earlier_evaluations = budget.evaluations - 1  # The optimizer counts the start again.
    earlier_products = budget.products
    interruption: Stop | None = None

    def update_counts(account: Record | Result) -> None:
        budget.evaluations = earlier_evaluations + account.evaluations
        budget.products = earlier_products + account.products

    def watch(record: Record) -> bool:
        nonlocal interruption
        update_counts(record)
        interruption = budget.count_iteration(record.step_length, record.loss, record.grad_norm)
        if interruption is None:
            interruption = _dead_end(objective, parameters.detach(), record.grad_norm)
        return interruption is not None

    result = optimizer.minimize(
        lambda: model.loss(parameters),
        max_iter=budget.max_iter - budget.iterations,
        callback=watch,
    )
    update_counts(result)
    stop = interruption or Stop(result.status, result.message)
    if stop.status is Status.MAX_ITER:
        stop = budget.spent()
    return OptimizerRun(parameters.detach(), stop, result)


def _dead_end(objective: Objective, parameters: Tensor, grad_norm: float) -> Stop | None:
    """A stop if the data are separated or a mean has reached an edge, and else None.

    An optimizer notices neither. It would follow a separating direction until the loss underflows,
    and take ever shorter steps along an edge.
    """
    model = objective.model
    is_flat = grad_norm < _GRADIENT_OF_SEPARATION * model.mean_weight
    if is_flat and find_separation(model, model.predictor(parameters), objective.is_penalised):
        return convergence.SEPARATED
    if model.edges is not None and model.is_blocked_by_edge(model.predictor(parameters)):
        return convergence.ON_EDGE
    return None


def _build(choice: OptimizerChoice, group: dict[str, object]) -> Optimizer:
    """The user's optimizer on this one parameter group. It may have no penalty of its own."""
    if isinstance(choice, str):
        methods = {name.lower(): method for name, method in Optimizer._methods.items()}
        if choice.lower() not in methods:
            names = ", ".join(Optimizer._methods)
            raise ValueError(f"Unknown optimizer {choice!r}. Use one of {names}.")
        choice = methods[choice.lower()]
    optimizer = choice([group]) if callable(choice) else None
    if not isinstance(optimizer, Optimizer):
        raise TypeError(
            "optimizer must be a torchsecond class, such as ts.Newton, its name, or a partial of "
            "one. It is built anew for the fit's own parameters."
        )
    if any(is_set(optimizer.defaults, name) for name in NEUTRAL):
        raise ValueError(
            "The optimizer works on rescaled coefficients, so it takes no penalty or bound. Use "
            "fit_glm's l2 and l1."
        )
    return optimizer
