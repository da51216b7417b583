"""Steepest descent scaled by the Hessian's diagonal."""

from collections.abc import Callable, Mapping
from typing import Any, Unpack

from torch import Tensor

from torchsecond.core.line_search_optimizer import SEARCH_RULES, LineSearchOptimizer
from torchsecond.core.loop import Run
from torchsecond.core.options import Params, SearchOptions, one_of
from torchsecond.curvature.diagonal import DiagonalEstimate, estimate_diagonal, safe_diagonal
from torchsecond.curvature.hessian import Hessian, hessian_recording
from torchsecond.objective.closure import Recording
from torchsecond.objective.point import Point
from torchsecond.search.step import Memory, Step, kept_in

# The exact diagonal is taken if it needs this few products, or if all of them together write this few numbers.
_FEW_PRODUCTS, _FEW_ENTRIES = 16, 2**16


def _is_exact_cheap(hessian: Hessian, size: int) -> bool:
    return size <= _FEW_PRODUCTS or (
        hessian.path == "autograd" and size * (size + hessian.entries) <= _FEW_ENTRIES
    )


class DiagonalNewton(LineSearchOptimizer):
    """Steepest descent with each coordinate divided by the magnitude of its curvature.

    Args:
        params: parameters or parameter groups.
        lr: the search's first trial, or the fixed step.
        diagonal: "exact" (one Hessian-vector product per parameter), "estimate" (four in all), "auto"
            (exact where that is cheap), a flat tensor, or a function of no arguments that returns one
            for the current parameters. A supplied diagonal is the closure's: `weight_decay` is added.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ts.DiagonalNewton([w])
        >>> optimizer.minimize(lambda: (w.exp() - torch.tensor([2.0, 3.0])).square().sum()).converged
        True
    """

    _rules = SEARCH_RULES | {"diagonal": one_of("auto", "exact", "estimate", "supplied")}
    _function_option = "diagonal"

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        *,
        diagonal: str | Tensor | Callable[[], Tensor] = "auto",
        line_search_fn: str | None = "strong_wolfe",
        **options: Unpack[SearchOptions],
    ) -> None:
        supplied = diagonal if isinstance(diagonal, Tensor) or callable(diagonal) else None
        own = {
            "lr": lr,
            "diagonal": diagonal if supplied is None else "supplied",
            "line_search_fn": line_search_fn,
        }
        super().__init__(params, own, options, supplied)

    def _recording(self, options: Mapping[str, Any], memory: Memory) -> Recording | None:
        return None if options["diagonal"] == "supplied" else hessian_recording(memory.of_optimizer)

    def _advance(self, run: Run, point: Point) -> Step | None:
        if run.restarted:
            return self._steepest_descent(run, point)
        direction = point.gradient / -safe_diagonal(self._diagonal(run, point), point)
        return self._search(run).along(point, direction, scaled=True)

    def _diagonal(self, run: Run, point: Point) -> Tensor:
        kind = run.options["diagonal"]
        if kind == "supplied":
            run.objective.move_to(point)
            diagonal = self._function() if callable(self._function) else self._function
            if not isinstance(diagonal, Tensor) or diagonal.numel() != len(point.x):
                raise ValueError(
                    f"diagonal must give a tensor of {len(point.x)} entries, one per parameter."
                )
            run.curvature, decay = kind, run.objective.penalties.decay
            return diagonal.detach().reshape(-1).to(point.x) + (0 if decay is None else decay)
        hessian = Hessian(run.objective, point, run.memory.of_optimizer)
        exact = kind == "exact" or (kind == "auto" and _is_exact_cheap(hessian, len(point.x)))
        if exact:
            diagonal = hessian.diagonal()
        else:
            with kept_in(run.memory.curvature, DiagonalEstimate) as estimate:
                diagonal = estimate_diagonal(hessian.product, point.x, estimate)
        run.curvature = hessian.path
        return diagonal
