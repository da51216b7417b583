"""The damped Gauss-Newton system, and the interface of the ways to solve it.

J is the (m, n) Jacobian of the residuals r. The step s for a gradient g solves

    (JᵀJ + diag(shift))·s = −g,

where the *shift* is the damping plus the penalties' curvature. Coordinates that are not *free*,
because a bound holds them, are left out of the system and get a step of zero.

A `System` is made once for each point, and keeps what does not depend on the shift. Its `factor`
gives a `Solver` for one shift, which can be called for any number of gradients.

With several processes ("ranks"), each holds its own rows of J and r. JᵀJ and Jᵀu then stand for the
means over the ranks, and all ranks must make the same calls in the same order.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Generic, Protocol, TypeVar, cast

import torch
from torch import Tensor

from torchsecond.jacobian.protocol import Jacobian
from torchsecond.jacobian.stored import StoredJacobian
from torchsecond.objective.objective import Objective

Form = TypeVar("Form", bound=Jacobian, covariant=True)


class Solver(Protocol):
    def __call__(self, gradient: Tensor | None = None, rows: Tensor | None = None) -> Tensor:
        """The step (n,) for the gradient c + Jᵀu. With no arguments, for the point's own gradient.

        The two parts are passed separately because some systems solve more accurately from u than
        from Jᵀu. If only one is given, the other is zero.

        Args:
            gradient: c, as (n,).
            rows: u, as (m,).
        """


@dataclass
class Linearisation(Generic[Form]):
    """The model ‖Js + r‖²/2 + remainderᵀs of the loss after a step s, averaged over the ranks."""

    objective: Objective
    jacobian: Form
    residual: Tensor
    """This rank's r, as (m,)."""
    gradient: Tensor
    """The point's gradient Jᵀr + remainder, as (n,)."""
    has_remainder: bool
    """False if this rank's gradient is known to be just Jᵀr."""

    @cached_property
    def remainder(self) -> Tensor:
        """The part of the gradient that is not Jᵀr."""
        if not self.objective.ranks.any(self.has_remainder):
            return torch.zeros_like(self.gradient)
        return self.gradient - self.transposed_product(self.residual)

    def as_stored(self) -> "Linearisation[StoredJacobian]":
        """This same model, for a caller that knows J to be stored."""
        assert isinstance(self.jacobian, StoredJacobian)
        return cast("Linearisation[StoredJacobian]", self)

    def transposed_product(self, rows: Tensor) -> Tensor:
        """Jᵀu, from (m,) to (n,)."""
        return self.objective.ranks.mean(self.jacobian.transposed(rows))

    def product(self, vector: Tensor) -> Tensor:
        """JᵀJv. It is counted in `Result.products`."""
        self.objective.products += 1
        return self.transposed_product(self.jacobian.times(vector))

    def total_gradient(self, gradient: Tensor | None, rows: Tensor | None) -> Tensor:
        """The gradient (n,) that these arguments of a `Solver` stand for."""
        if rows is None:
            return self.gradient if gradient is None else gradient
        return self.transposed_product(rows) + (0 if gradient is None else gradient)


class System(Protocol):
    @property
    def is_iterative(self) -> bool:
        """Whether its solvers run conjugate gradients."""

    def diagonal(self) -> Tensor | None:
        """The diagonal of JᵀJ or an estimate, as (n,). None if that would take products with J."""

    def factor(self, shift: Tensor, free: Tensor | None, rough: bool = False) -> Solver | None:
        """Prepare to solve with JᵀJ + diag(shift). None if that needs a larger shift.

        Args:
            shift: (n,), not negative.
            free: a mask (n,) of the coordinates that may move. None stands for all.
            rough: two correct digits in the steps are enough.
        """
