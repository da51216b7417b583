"""The Levenberg-Marquardt optimizer: its options, its state, and what it offers besides steps.

The method itself is in `search/levenberg/`.
"""

import math
from collections.abc import Mapping
from typing import Any, Never

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from torchsecond.core.average import RunningAverage
from torchsecond.core.method import Outcome, Run
from torchsecond.core.optimizer import Optimizer
from torchsecond.core.options import (
    COMMON_RULES,
    DEFAULT_MEMORY_LIMIT,
    FLAG,
    MOMENTUM,
    NON_NEGATIVE,
    Params,
    PerEntry,
    one_of,
)
from torchsecond.core.stopping import messages
from torchsecond.curvature.covariance import covariance
from torchsecond.curvature.gauss_newton import GAUSS_NEWTON_RECORDING, GaussNewtonMatrix
from torchsecond.curvature.systems.state import SolverState
from torchsecond.objective.closure import Closure, Recording
from torchsecond.objective.parameters import FlatParameters
from torchsecond.objective.point import Point
from torchsecond.records import StateView, kept_in
from torchsecond.search.levenberg.iteration import Iteration
from torchsecond.search.levenberg.settings import Settings
from torchsecond.search.levenberg.state import DampingState
from torchsecond.search.levenberg.stream import StreamState
from torchsecond.search.step import Memory


class _OnObjective(StateView):
    """In `Memory.of_objective`, which is emptied whenever the objective changes."""

    reviewed: bool = False
    """Whether an iteration has begun on the present objective."""


class LevenbergMarquardt(Optimizer):
    """Gauss-Newton steps, damped until the loss falls about as much as the model predicts.

    No step that raises the loss is ever kept. On mini-batches, with one `step` for each, the steps
    gain momentum.

    Args:
        params: parameters or parameter groups.
        lr: the share of the damped step to take. A step with momentum takes a quarter of this.
        damping: "identity" for λI, or "diagonal" for λ times the largest diag(JᵀJ) seen (Moré
            1978). "auto" is λI within a net, though on mini-batches a regression net's weak neurons
            may be damped less. Elsewhere it does not depend on the parameters' units.
        geodesic: the acceleration (Transtrum and Sethna 2012) that bends steps along curved
            valleys. By default it is measured from a poor trial's residuals, at one more closure
            call, once a sum of squares has shown such a valley. True takes it from autograd in
            every trial; False omits it.
        memory_limit: the most bytes for the Jacobian's factors, and for JᵀJ, JJᵀ or a low-rank
            basis. Past it, the system is solved by conjugate gradients.
        momentum: on mini-batches, the share of the last step that the next is drawn towards. None
            takes 0.9, or 0.95 for squared errors of several outputs, while successive objectives
            disagree and the model is a net or has more parameters than rows. 0 turns it off. An
            objective that does not change, as within `minimize`, never has momentum.
        average: keep a running mean of the iterates; see `averaged_parameters`.
        max_iter, max_eval, tolerance_grad, tolerance_change, weight_decay, lower, upper,
            process_group: see "Options of every optimizer" in docs/reference.md.
        **unsupported: any other option is a ValueError, which says what can be used.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ts.LevenbergMarquardt([w])
        >>> y = torch.tensor([2.0, 3.0])
        >>> optimizer.minimize(lambda: (w.exp() - y).square().sum()).converged
        True
    """

    _rules = COMMON_RULES | {
        "damping": one_of("auto", "identity", "diagonal"),
        "geodesic": FLAG.or_none(),
        "memory_limit": NON_NEGATIVE,
        "momentum": MOMENTUM.or_none(),
        "average": FLAG,
    }
    _penalties = ("lower", "upper")
    _never_rises = True

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        *,
        damping: str = "auto",
        geodesic: bool | None = None,
        memory_limit: float = DEFAULT_MEMORY_LIMIT,
        momentum: float | None = None,
        average: bool = False,
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        weight_decay: PerEntry = 0.0,
        lower: PerEntry = None,
        upper: PerEntry = None,
        process_group: ProcessGroup | None = None,
        **unsupported: Never,
    ) -> None:
        options = {
            "lr": lr,
            "damping": damping,
            "geodesic": geodesic,
            "memory_limit": memory_limit,
            "momentum": momentum,
            "average": average,
            "max_iter": max_iter,
            "max_eval": max_eval,
            "tolerance_grad": tolerance_grad,
            "tolerance_change": tolerance_change,
            "weight_decay": weight_decay,
            "lower": lower,
            "upper": upper,
            "process_group": process_group,
        }
        super().__init__(params, options, unsupported)

    def _recording(self, options: Mapping[str, Any], memory: Memory) -> Recording:
        return GAUSS_NEWTON_RECORDING

    def _decrease_in_model(self, run: Run, point: Point) -> float:
        return GaussNewtonMatrix(run.objective, point, run.options["memory_limit"]).gain()

    def _check_combination(self, group: dict[str, Any]) -> None:
        if group["momentum"] and group["max_iter"] > 1:
            raise ValueError(
                "momentum links mini-batches that get one iteration each. "
                "Set max_iter=1, or momentum=0."
            )
        if group["momentum"] and group["geodesic"]:
            raise ValueError(
                "A step with momentum takes no geodesic acceleration. "
                "Set geodesic=None, or momentum=0."
            )

    def _advance(self, run: Run, point: Point) -> Outcome:
        memory = run.memory
        settings = Settings(
            lr=float(run.options["lr"]),
            damping=run.options["damping"],
            geodesic=run.options["geodesic"],
            memory_limit=run.options["memory_limit"],
            momentum=run.options["momentum"],
        )
        on_objective = _OnObjective(memory.of_objective)
        # The same rows in another order are not a new mini-batch.
        is_new_objective = not on_objective.reviewed and not run.is_reordered
        on_objective.reviewed = True

        with (
            kept_in(memory.curvature, DampingState) as damping,
            kept_in(memory.curvature, SolverState) as solver,
            kept_in(memory.curvature, StreamState) as stream,
        ):
            iteration = Iteration(run.objective, point, settings, damping, solver, stream)
            step = iteration.take(is_new_objective, run.is_single_iteration)
            run.curvature = iteration.curvature_path

        if step is None and iteration.has_momentum:
            # None would have the loop drop λ and the momentum, which the next batch needs.
            return messages.stalled_on_batch(point)
        if step is not None and run.options["average"]:
            with kept_in(memory.of_optimizer, RunningAverage) as mean:
                mean.add(step.point.x)
        return step

    @torch._disable_dynamo  # A trace would lose what is written through a `StateView`.
    def averaged_parameters(self) -> list[Tensor]:
        """A running mean of each parameter's iterates, over about the last twentieth of them.

        A parameter that has not been stepped gives its present value.

        Example:
            >>> w = torch.zeros(1, requires_grad=True)
            >>> optimizer = ts.LevenbergMarquardt([w], average=True)
            >>> losses = [optimizer.step(lambda: (w - 3).square().sum()) for _ in range(5)]
            >>> round(optimizer.averaged_parameters()[0].item(), 2)
            3.0
        """
        if not self.param_groups[0]["average"]:
            raise ValueError("No average has been kept. Pass average=True.")
        state = self._spanning_state()
        trainable = FlatParameters(self.param_groups, state.by_hand)
        self._adapt_state(state, trainable)
        averages = {}
        with kept_in(state.of_optimizer, RunningAverage) as mean:
            if mean.average is not None:
                averages = dict(zip(trainable.tensors, trainable.split(mean.average)))
        return [averages.get(tensor, tensor).detach().clone() for tensor in self._all_parameters()]

    @torch._disable_dynamo  # It runs the closure as `step` does.
    def covariance(self, closure: Closure, *, absolute_sigma: bool = False) -> Tensor:
        """The covariance of the flattened parameters at their present values, as in `curve_fit`.

        Args:
            closure: returns a sum of squares.
            absolute_sigma: take the loss to be χ² = Σ(r/σ)² with known σ. Otherwise the noise is
                estimated from the residuals, and the loss's scale does not matter.

        Example:
            >>> mean, y = torch.tensor([2.0], requires_grad=True), torch.tensor([1.0, 3.0])
            >>> optimizer = ts.LevenbergMarquardt([mean])
            >>> round(optimizer.covariance(lambda: (mean - y).square().sum()).item(), 4)
            1.0
        """
        last_result = self.result
        with self._running(closure, None) as loop:
            self.result = last_result  # `_running` has cleared it, but no step will replace it.
            point = loop.objective.start()
            matrix = GaussNewtonMatrix(loop.objective, point, memory_limit=math.inf)
            return covariance(matrix, absolute_sigma)
