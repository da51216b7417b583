"""What the user gets back from a run: its status, its history and its result."""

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
    """A reason to end a run, with its explanation for the user."""

    status: Status
    message: str


class Text(str):
    """A string that an interactive prompt shows as `print` would, so a table keeps its lines."""

    __repr__ = str.__str__


class Record(NamedTuple):
    """The state of a run after one iteration: a row of `Result.history`, and a callback's argument.

    It is a named tuple of Python numbers. Its counts and its time run from the start of the call of
    `step` or `minimize`, and begin again at the next call.

    Attributes:
        iteration: the accepted steps so far. The starting point is iteration 0.
        evaluations: the closure calls so far, those for rejected trials included.
        step_length: the size of this iteration's step, and 0 at the starting point. For a line
            search or a fixed step it is the multiple of the search direction, so that 1 is a full
            Newton or quasi-Newton step. For other steps, such as those of a trust region or of
            Levenberg-Marquardt, it is the Euclidean distance that the parameters moved.
        loss: the loss at this point, penalties included.
        grad_norm: the largest absolute entry of the gradient there. With l1 or bounds, it is that
            of the smallest subgradient, which is zero at a minimiser.
        seconds: the wall-clock time so far, that of earlier callbacks included.
        products: the method's Hessian-vector or Gauss-Newton-vector products so far. Those of the
            convergence test count only in `Result.products`.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> result = ts.Newton([w]).minimize(lambda: (w - 3).square().sum())
        >>> start = result.history[0]
        >>> start.iteration, start.evaluations, start.loss, start.grad_norm
        (0, 1, 18.0, 6.0)
    """

    iteration: int
    evaluations: int
    step_length: float
    loss: float
    grad_norm: float
    seconds: float
    products: int


class History(list[Record]):
    """A list with a `Record` of the start and of each iteration. It prints as a table."""

    def __str__(self) -> str:
        header = "iteration  evaluations  step length             loss  gradient norm   seconds"
        rows = (
            f"{row.iteration:9d}  {row.evaluations:11d}  {row.step_length:11.3e}  "
            f"{row.loss:15.8e}  {row.grad_norm:13.3e}  {row.seconds:8.3f}"
            for row in self
        )
        return "\n".join([header, *rows])

    __repr__ = __str__


@dataclass(frozen=True)
class Result:
    """The outcome of one call of `step` or `minimize`.

    Attributes:
        loss: the loss at the final point, penalties included.
        grad_norm: the largest absolute entry of the gradient there. With l1 or bounds, it is that
            of the smallest subgradient, which is zero at a minimiser.
        status: why the run stopped.
        message: the same in words, with the measured value, the threshold and what to try.
        iterations: the number of accepted steps.
        evaluations: the number of closure calls.
        products: the number of Hessian-vector or Gauss-Newton-vector products.
        curvature: how second derivatives or the Jacobian were last obtained; None if they were not.
        history: a `Record` of the start and of each iteration.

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
        """Whether the status is `Status.CONVERGED`."""
        return self.status is Status.CONVERGED

    def __str__(self) -> str:
        return (
            f"{self.message}\nLoss {self.loss:.10g} after {self.iterations} iterations "
            f"and {self.evaluations} evaluations."
        )
