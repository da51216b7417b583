"""What the Newton driver asks of a design's way of solving."""

from typing import NamedTuple, Protocol

from torch import Tensor

from torchsecond.glm.solvers.objective import Objective, Point

# In standard errors. The step is still taken, so the error that remains is far smaller.
NEGLIGIBLE_NEWTON_STEP = 1e-6


class Step(NamedTuple):
    direction: Tensor
    """The change in the parameters, (parameters,)."""
    negligible_length: float | None = NEGLIGIBLE_NEWTON_STEP
    """The fit ends if the step is shorter, in standard errors. None if it is too rough to tell."""
    products: int = 0
    """How many products with ZᵀWZ it took."""


class StepSolver(Protocol):
    """Minimises the quadratic model."""

    uses_curvature: bool
    """Whether the step depends on the rows' curvature."""
    slope_ratio: float
    """The line search ends once the slope is this share of its first value (Wolfe's c₂)."""

    def solve(
        self,
        objective: Objective,
        point: Point,
        curvature: Tensor,
        is_observed: bool,
    ) -> Step | None:
        """The step from `point`, given each row's curvature, (rows,).

        Observed curvature may be negative: None then says that it gives no step. For the expected
        curvature, None says that the matrix is not finite.
        """

    def reset(self) -> None:
        """Drop what was kept or approximated, because the last step led nowhere."""
