"""The Levenberg-Marquardt method."""

import math
from collections.abc import Mapping
from typing import Any, Unpack

from torch import Tensor

from torchsecond.core.average import RunningAverage
from torchsecond.core.loop import Outcome, Run
from torchsecond.core.optimizer import Optimizer
from torchsecond.core.options import (
    COMMON_RULES,
    DEFAULT_MEMORY_LIMIT,
    FLAG,
    MOMENTUM,
    NON_NEGATIVE,
    CommonOptions,
    Params,
    one_of,
)
from torchsecond.core.stopping import messages
from torchsecond.curvature.covariance import covariance
from torchsecond.curvature.gauss_newton import GAUSS_NEWTON_RECORDING, GaussNewtonMatrix
from torchsecond.curvature.systems.state import SolverState
from torchsecond.objective.closure import Closure, Recording
from torchsecond.objective.point import Point
from torchsecond.search.levenberg.iteration import Iteration
from torchsecond.search.levenberg.state import DampingState
from torchsecond.search.levenberg.stream import StreamState
from torchsecond.search.step import Memory, kept_in


class LevenbergMarquardt(Optimizer):
    """Gauss-Newton steps, damped as much as the loss's agreement with the model asks.

    No step that raises the loss is ever kept. On mini-batches, with one `step` for each, the steps gain momentum.

    Args:
        params: parameters or parameter groups.
        lr: the share of the damped step to take. A step with momentum takes a quarter of this share.
        damping: "identity" for λI, or "diagonal" for λ times the largest diag(JᵀJ) seen (Moré 1978). "auto"
            is λI within a net, and elsewhere does not depend on the parameters' units.
        geodesic: the acceleration (Transtrum and Sethna 2012) that bends steps along curved valleys. By
            default it is measured from a poor trial's residuals, at one more closure call, once a sum
            of squares has shown such a valley. True takes it from autograd in every trial; False omits it.
        memory_limit: the most bytes for the Jacobian's factors, and for JᵀJ, JJᵀ or a low-rank basis. Past it,
            the system is solved by conjugate gradients.
        momentum: on mini-batches, the share of the last step that the next is drawn towards. None takes 0.9
            while successive objectives disagree, as mini-batches do. 0 turns it off.
        average: keep a running mean of the iterates; see `averaged_parameters`.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ts.LevenbergMarquardt([w])
        >>> optimizer.minimize(lambda: (w.exp() - torch.tensor([2.0, 3.0])).square().sum()).converged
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
        **options: Unpack[CommonOptions],
    ) -> None:
        own = {
            "lr": lr,
            "damping": damping,
            "geodesic": geodesic,
            "memory_limit": memory_limit,
            "momentum": momentum,
            "average": average,
        }
        super().__init__(params, own, options)

    def _recording(self, options: Mapping[str, Any], memory: Memory) -> Recording:
        return GAUSS_NEWTON_RECORDING

    def _gain_in_model(self, run: Run, point: Point) -> float:
        return GaussNewtonMatrix(run.objective, point, run.options["memory_limit"]).gain()

    def _check_combination(self, group: dict[str, Any]) -> None:
        if group["momentum"] and group["max_iter"] > 1:
            raise ValueError(
                "momentum links mini-batches that get one iteration each. Set max_iter=1, or momentum=0."
            )
        if group["momentum"] and group["geodesic"]:
            raise ValueError(
                "A step with momentum takes no geodesic acceleration. Set geodesic=None, or momentum=0."
            )

    def _advance(self, run: Run, point: Point) -> Outcome:
        memory = run.memory
        is_new_objective = not memory.of_objective.get("reviewed") and not run.is_reordered
        memory.of_objective["reviewed"] = True
        with (
            kept_in(memory.curvature, DampingState) as damping,
            kept_in(memory.curvature, SolverState) as solver,
            kept_in(memory.curvature, StreamState) as stream,
        ):
            iteration = Iteration(run.objective, point, run.options, damping, solver, stream)
            step = iteration.take(is_new_objective, run.is_single_iteration)
            run.curvature = iteration.curvature_path

        if step is None and iteration.has_momentum:
            return messages.stalled_on_batch(point)
        if step is not None and run.options["average"]:
            with kept_in(memory.of_optimizer, RunningAverage) as mean:
                mean.add(step.point.x)
        return step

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
        parameters = self._flat_parameters()
        with kept_in(self._state_for(parameters)["of_optimizer"], RunningAverage) as mean:
            averages = (
                {}
                if mean.average is None
                else dict(zip(parameters.tensors, parameters.split(mean.average)))
            )
        return [averages.get(tensor, tensor).detach().clone() for tensor in self._all_parameters()]

    def covariance(self, closure: Closure, *, absolute_sigma: bool = False) -> Tensor:
        """The covariance of the flattened parameters at their present values, as `curve_fit` gives it.

        Args:
            closure: returns a sum of squares.
            absolute_sigma: take the loss to be χ² = Σ(r/σ)² with known σ. Otherwise the noise is
                estimated from the residuals, and the loss's scale does not matter.

        Example:
            >>> mean, y = torch.tensor([2.0], requires_grad=True), torch.tensor([1.0, 3.0])
            >>> round(ts.LevenbergMarquardt([mean]).covariance(lambda: (mean - y).square().sum()).item(), 4)
            1.0
        """
        result = self.result
        with self._running(closure, None) as loop:
            self.result = result
            point = loop.objective.start()
            return covariance(GaussNewtonMatrix(loop.objective, point, math.inf), absolute_sigma)
