"""A model's penalised loss and its gradient, evaluated from the linear predictor."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.glm.model import Model
from torchsecond.linalg.vectors import read

_EPSILON = torch.finfo(torch.float64).eps
# Each row's loss takes several operations, and each of them rounds.
_ROUNDINGS_IN_LOSS = 16
# η is updated by adding steps, so it keeps the rounding of the largest value that it has had. It
# is computed afresh once it has shrunk by this factor.
_MAX_SHRINKAGE = 100
# The lasso's optimality conditions are met to this share of the penalty, or, for a parameter
# without one, to the second share of the residuals' size.
_PENALTY_TOLERANCE = 1e-9
_RESIDUAL_TOLERANCE = 1e-12


class Evaluation(NamedTuple):
    """What is known at some parameters without a product with the design."""

    parameters: Tensor
    eta: Tensor
    """The linear predictor, (rows,)."""
    slopes: Tensor
    """The derivative of each row's weighted loss in η, (rows,)."""
    loss: float
    """With the penalties."""


class Point(NamedTuple):
    """An accepted evaluation, with its gradient."""

    parameters: Tensor
    eta: Tensor
    slopes: Tensor
    loss: float
    gradient: Tensor
    """Of the smooth part: the loss and the ridge."""
    grad_norm: float
    """The largest entry of the gradient, after the lasso has taken its share."""
    noise: float
    """A bound on the rounding in `loss`."""


class Objective:
    """The function that the Newton driver minimises."""

    def __init__(self, model: Model, l1: float) -> None:
        self.model = model
        self.penalty = model.lasso_penalty(l1) if l1 else None
        """The lasso's weight on each parameter's magnitude."""
        self.is_penalised = bool(l1 or model.l2)
        self._largest_eta = 0.0

    def point_at(self, parameters: Tensor, eta: Tensor | None = None) -> Point:
        """The exact point at these parameters. Pass their linear predictor if it is known."""
        if eta is None:
            eta = self.model.predictor(parameters)
        self._largest_eta = _largest(eta)
        evaluation = self.evaluate(parameters, eta)
        return self._with_gradient(evaluation, self.model.design.transposed(evaluation.slopes))

    def evaluate(self, parameters: Tensor, eta: Tensor) -> Evaluation:
        losses, slopes = self.model.losses_and_slopes(eta)
        loss = self.model.data.weights @ losses
        if self.model.l2:
            loss = loss + self.model.ridge @ parameters.square() / 2
        if self.penalty is not None:
            loss = loss + self.penalty @ parameters.abs()
        return Evaluation(parameters, eta, slopes, float(loss))

    def predictor_change(self, direction: Tensor) -> Tensor:
        """How η changes, (rows,), when the parameters change by `direction`."""
        return self.model.design.times(direction)

    def accept(self, evaluation: Evaluation) -> Point:
        """The point at the end of a line search."""
        size = _largest(evaluation.eta)
        if self._largest_eta > _MAX_SHRINKAGE * size:
            return self.point_at(evaluation.parameters)
        self._largest_eta = max(self._largest_eta, size)
        return self._with_gradient(evaluation, self.model.design.transposed(evaluation.slopes))

    def exact_predictor(self, point: Point) -> Tensor:
        """η to float64's precision, for the fit's statistics."""
        return point.eta

    def is_stationary(self, point: Point) -> bool:
        """Whether the gradient alone shows the optimum, which spares the lasso a last solve."""
        if self.penalty is None:
            return point.grad_norm == 0
        residual_size = torch.linalg.vector_norm(point.slopes)
        tolerance = _PENALTY_TOLERANCE * self.penalty + _RESIDUAL_TOLERANCE * residual_size
        return bool((self._subgradient(point.parameters, point.gradient).abs() <= tolerance).all())

    def _with_gradient(self, evaluation: Evaluation, gradient: Tensor) -> Point:
        """Complete an evaluation, given the gradient of its loss without penalties."""
        parameters, eta, slopes, loss = evaluation
        if self.model.l2:
            gradient = gradient.addcmul(self.model.ridge, parameters)
        grad_norm, sensitivity = read(
            _infinity_norm(self._subgradient(parameters, gradient)),
            torch.linalg.vector_norm(slopes * eta, 1),
        )
        # The second term is what the rounding of η does to the loss.
        noise = _ROUNDINGS_IN_LOSS * _EPSILON * (abs(loss) + sensitivity)
        return Point(parameters, eta, slopes, loss, gradient, grad_norm, noise)

    def _subgradient(self, parameters: Tensor, gradient: Tensor) -> Tensor:
        """The shortest one."""
        if self.penalty is None:
            return gradient
        at_zero = gradient - gradient.clamp(-self.penalty, self.penalty)
        return torch.where(parameters == 0, at_zero, gradient + self.penalty * parameters.sign())


def _infinity_norm(vector: Tensor) -> Tensor:
    """Zero for a model without parameters."""
    return vector.abs().max() if len(vector) else vector.new_zeros(())


def _largest(vector: Tensor) -> float:
    return float(_infinity_norm(vector))
