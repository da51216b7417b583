"""The L-BFGS optimizer: its options, and what makes it a stand-in for `torch.optim.LBFGS`.

The method itself is in `lbfgs_steps.py`.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Never, TypedDict

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from torchsecond.core.line_search_optimizer import SEARCH_RULES, LineSearchOptimizer
from torchsecond.core.loop import Callback, Loop
from torchsecond.core.method import Outcome, Run
from torchsecond.core.options import FLAG, Params, PerEntry, at_least
from torchsecond.core.result import Result
from torchsecond.core.spanning import SpanningState
from torchsecond.methods.lbfgs_steps import lbfgs_step
from torchsecond.objective.closure import Closure, ClosureRules
from torchsecond.objective.point import Point


class _TorchCounters(TypedDict, total=False):
    """What torch keeps in the state of the first parameter, and programs read there."""

    func_evals: int
    n_iter: int
    prev_loss: float
    """The loss at the start of the latest iteration."""


class LBFGS(LineSearchOptimizer, torch.optim.LBFGS):
    """Limited-memory BFGS, with the arguments of `torch.optim.LBFGS` in the same order and sense.

    It is an instance of torch's class, and keeps torch's `n_iter`, `func_evals` and `prev_loss` in
    the state of its first parameter.

    With bounds it is L-BFGS-B. With `l1` it takes that same step inside the downhill orthant, where
    the penalty is linear; OWL-QN (Andrew and Gao 2007) instead projects the unconstrained step.

    Args:
        params: parameters or parameter groups.
        lr: the search's first trial, or the fixed step.
        max_iter: iterations per `step`.
        max_eval: the most closure calls per `step`.
        tolerance_grad: stop when no entry of the gradient exceeds this.
        tolerance_change: stop when the loss or the parameters change by less than this.
        history_size: the pairs kept: by default 100, or 20 with bounds or `l1`.
        line_search_fn: None takes torch's fixed steps.
        maximize: minimise the negative of what the closure returns. `Result` reports that negative.
        damping: treat a pair with too little curvature by Powell's damping (True) or by skipping it
            (False). The default damps after a search that does not ensure curvature, such as
            Armijo's. Fixed steps on one gradient a call are never damped.
        initial_step, c1, c2, shrink: see "Line searches" in docs/reference.md.
        weight_decay, l1, lower, upper, process_group: see "Options of every optimizer" in
            docs/reference.md.
        **unsupported: any other option is a ValueError, which says what can be used.

    Example:
        >>> w, target = torch.zeros(2, requires_grad=True), torch.tensor([0.5, 3.0])
        >>> result = ts.LBFGS([w], l1=2.0, upper=1.5).minimize(lambda: (w - target).square().sum())
        >>> w.tolist()
        [0.0, 1.5]
    """

    _rules = SEARCH_RULES | {
        "history_size": at_least(1).or_none(),
        "damping": FLAG.or_none(),
        "maximize": FLAG,
    }
    _penalties = ("l1", "lower", "upper")
    _numel_cache = None  # For the private methods of torch's class, which some programs call.

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1.0,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        history_size: int | None = None,
        line_search_fn: str | None = "strong_wolfe",
        *,
        maximize: bool = False,
        damping: bool | None = None,
        initial_step: str | None = None,
        c1: float | None = None,
        c2: float | None = None,
        shrink: float | None = None,
        weight_decay: PerEntry = 0.0,
        l1: PerEntry = 0.0,
        lower: PerEntry = None,
        upper: PerEntry = None,
        process_group: ProcessGroup | None = None,
        **unsupported: Never,
    ) -> None:
        options = {
            "lr": lr,
            "max_iter": max_iter,
            "max_eval": max_eval,
            "tolerance_grad": tolerance_grad,
            "tolerance_change": tolerance_change,
            "history_size": history_size,
            "line_search_fn": line_search_fn,
            "maximize": maximize,
            "damping": damping,
            "initial_step": initial_step,
            "c1": c1,
            "c2": c2,
            "shrink": shrink,
            "weight_decay": weight_decay,
            "l1": l1,
            "lower": lower,
            "upper": upper,
            "process_group": process_group,
        }
        super().__init__(params, options, unsupported)

    @cached_property
    def _params(self) -> list[Tensor]:  # type: ignore[override]
        """The first group's parameters, which the private methods of torch's class read."""
        return self.param_groups[0]["params"]

    def _counters(self) -> _TorchCounters:
        counters: _TorchCounters = self.state.setdefault(self._all_parameters()[0], {})
        counters.setdefault("func_evals", 0)
        counters.setdefault("n_iter", 0)
        return counters

    def _prepare(self, closure: Closure | None, max_eval: int | None) -> tuple[Loop, SpanningState]:
        """Also count the closure's calls, and start afresh if the user has zeroed `n_iter`."""
        if closure is None or not callable(closure):
            return super()._prepare(closure, max_eval)  # That raises the error.
        counters = self._counters()
        state = self._spanning_state()
        if state.has_counted and not counters["n_iter"]:
            vars(state).clear()  # This is how programs written for torch drop the history.

        def counted_closure() -> object:
            loss = closure()
            counters["func_evals"] += 1
            return loss

        return super()._prepare(counted_closure, max_eval)

    def _iterate(
        self,
        closure: Closure | None,
        max_iter: int,
        max_eval: int | None,
        callback: Callback | None,
        is_step: bool,
    ) -> tuple[Result, Any]:
        """Also count an iteration for a call that has made none, where torch would have.

        torch counts one in every `step` that begins above `tolerance_grad`. A user's loop that runs
        until `n_iter` reaches a limit would otherwise never end once this method has converged.
        """
        counters = self._counters()
        count_before = counters["n_iter"]
        result, first_loss = super()._iterate(closure, max_iter, max_eval, callback, is_step)
        # The value as given: under a negative tolerance, torch counts even at a zero gradient.
        tolerance = self.param_groups[0]["tolerance_grad"] or 0
        if counters["n_iter"] == count_before and result.grad_norm > tolerance and max_iter > 0:
            counters["n_iter"] += 1
            counters["prev_loss"] = result.loss
        return result, first_loss

    def _closure_rules(self, options: Mapping[str, Any]) -> ClosureRules:
        """Allow the closures that work with torch's fixed steps.

        Such a step reads only the gradient, so the closure may return some other loss. If there is
        one step a call, the gradient may even have been computed before the call.
        """
        has_fixed_steps = options["line_search_fn"] is None
        is_single_step = options["max_iter"] == 1 or options["max_eval"] == 1
        return ClosureRules(
            allows_other_loss=has_fixed_steps,
            allows_ready_gradient=has_fixed_steps and is_single_step,
        )

    def _advance(self, run: Run, point: Point) -> Outcome:
        counters = self._counters()
        counters["n_iter"] += 1
        counters["prev_loss"] = point.loss
        self._spanning_state().has_counted = True
        return lbfgs_step(run, point, self._search(run))
