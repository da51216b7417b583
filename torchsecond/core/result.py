"""The account of a run."""

from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple


class Status(Enum):
    """Why a run stopped. `Result.message` gives the numbers and what to try.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> ts.LBFGS([w]).minimize(w.sum).status is ts.Status.UNBOUNDED
        True
    """

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    MAX_EVAL = "max_eval"
    STALLED = "stalled"
    SEARCH_FAILED = "search_failed"
    UNBOUNDED = "unbounded"
    DIVERGED = "diverged"
    CALLBACK = "callback"
    UNIDENTIFIED = "unidentified"
    INVALID_DATA = "invalid_data"


class Stop(NamedTuple):
    status: Status
    message: str


class Text(str):
    """Shows as a table at a prompt too."""

    __repr__ = str.__str__


class Record(NamedTuple):
    """The state after one iteration. Counts and seconds run from the start of the call."""

    iteration: int
    evaluations: int
    step_length: float
    loss: float
    grad_norm: float
    seconds: float
    products: int


class History(list[Record]):
    """A record of the start and of each iteration. Prints as a table."""

    def __str__(self) -> str:
        header = "iteration  evaluations  step length             loss  gradient norm   seconds"
        rows = (
            f"{row.iteration:9d}  {row.evaluations:11d}  {row.step_length:11.3e}  {row.loss:15.8e}  "
            f"{row.grad_norm:13.3e}  {row.seconds:8.3f}"
            for row in self
        )
        return "\n".join([header, *rows])

    __repr__ = __str__


@dataclass(frozen=True)
class Result:
    """The outcome of one call of `step` or `minimize`.

    Attributes:
        loss: at the final point, penalties included.
        grad_norm: the largest entry of the gradient there, after l1 and bounds have taken their share.
        status: why the run stopped.
        message: the same in words, with the measured value, the threshold and what to try.
        iterations: accepted steps.
        evaluations: closure calls.
        products: Hessian-vector or Gauss-Newton-vector products.
        curvature: how second derivatives or the Jacobian were last obtained; None if they were not.
        history: a record of the start and of each iteration.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> result = ts.Newton([w]).minimize(lambda: (w - 3).square().sum())
        >>> result.converged, result.history[0].loss
        (True, 18.0)
    """

    loss: float
    grad_norm: float
    status: Status
    message: str
    iterations: int
    evaluations: int
    products: int
    curvature: str | None
    history: History = field(repr=False)

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    def __str__(self) -> str:
        return (
            f"{self.message}\nLoss {self.loss:.10g} after {self.iterations} iterations "
            f"and {self.evaluations} evaluations."
        )
