"""What `minimize` returns."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchsecond.core.result import Status


@dataclass(frozen=True, eq=False)
class Minimum:
    """The outcome of `minimize`. For a batch, each field but `message` has a row for each problem.

    Attributes:
        x: in the shape of `x0`. In a batch, NaN for a problem whose loss is not finite at `x0`.
        loss: what was minimised: f, with any penalty and sign that the method's options give.
        converged, iterations: tensors.
        status: a `Status`, or for a batch a NumPy array of them.
        message: why it stopped; for a batch, with a count of the problems for each cause.

    Example:
        >>> found = ts.minimize(lambda x: (x - 3).square().sum(), [0, 0])
        >>> found.numpy().x.round(6), bool(found.success)
        (array([3., 3.]), True)
    """

    x: Tensor
    loss: Tensor
    converged: Tensor
    iterations: Tensor
    # Not a union with an array, or a user's `found.status.name` would fail a type check.
    status: Status | Any
    message: str

    @property
    def fun(self) -> Tensor:
        """SciPy's name for `loss`."""
        return self.loss

    @property
    def success(self) -> Tensor:
        """SciPy's name for `converged`."""
        return self.converged

    @property
    def nit(self) -> Tensor:
        """SciPy's name for `iterations`."""
        return self.iterations

    def numpy(self) -> "Minimum":
        """The same with NumPy's arrays in place of tensors, and its numbers for a single value."""
        arrays = {
            name: value.numpy(force=True)[()]
            for name, value in vars(self).items()
            if isinstance(value, Tensor)
        }
        # The fields are declared as tensors, which is what `minimize` returns.
        return replace(self, **arrays)  # type: ignore[arg-type]

    def __str__(self) -> str:
        if self.loss.ndim > 0:
            return self.message
        return (
            f"{self.message}\nLoss {self.loss.item():.10g} after {int(self.iterations)} iterations."
        )
