"""A model's penalised loss and its gradient, evaluated from the linear predictor."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchsecond.glm.model import Model
from torchsecond.linalg.rounding import GLM_LOSS_ROUNDINGS

_EPSILON = torch.finfo(torch.float64).eps
# η is updated by adding steps, so it keeps the rounding of the largest value that it has had. It
# is computed afresh once it has shrunk by this factor.
_MAX_SHRINKAGE = 100
# The lasso's optimality conditions must hold to the first share of the penalty plus the second
# share of the norm of the rows' slopes. The second is all that an unpenalised parameter has.
_PENALTY_TOLERANCE = 1e-9
_RESIDUAL_TOLERANCE = 1e-12


class Evaluation(NamedTuple):
    """What is known at some parameters without a product with the design."""

    parameters: Tensor
    eta: Tensor
    """The linear predictor, (rows,)."""
    slopes: Tensor
    """The derivative of each row's weighted loss in η, (rows,)."""
    curvature: Tensor | None
    """Each row's expected curvature, (rows,), if it came at no cost."""
    loss: float
    """With the penalties."""


class Point(NamedTuple):
    """An accepted evaluation, with its gradient."""

    parameters: Tensor
    eta: Tensor
    slopes: Tensor
    curvature: Tensor | None
    loss: float
    gradient: Tensor
    """Of the smooth part: the loss and the ridge."""
    grad_norm: float
    """The largest magnitude in the gradient; under the lasso, in the shortest subgradient."""
    noise: float
    """A bound on the rounding in `loss`."""


class Objective:
    """The function that the Newton driver minimises."""

    def __init__(self, model: Model, l1: float) -> None:
        self.model = model
        self.penalty = model.lasso_penalty(l1) if l1 else None
        """The lasso's weight on each parameter's magnitude."""
        self.is_penalised = bool(l1 or model.l2)
        self._largest_eta_norm = 0.0
        """The largest ‖η‖ since η was last computed from the design."""

    def point_at(self, parameters: Tensor, eta: Tensor) -> Point:
        """The exact point at these parameters, given their linear predictor."""
        self._largest_eta_norm = _length(eta)
        evaluation = self.evaluate(parameters, eta)
        return self._with_gradient(evaluation, self.model.design.transposed(evaluation.slopes))

    def recomputed(self, known: Evaluation | Point) -> Point:
        """With η taken from the design again, unless its rounding then crosses an edge."""
        eta = self.model.predictor(known.parameters)
        edges = self.model.edges
        if edges is not None and not edges.contain(eta):
            eta = known.eta
        return self.point_at(known.parameters, eta)

    def evaluate(self, parameters: Tensor, eta: Tensor) -> Evaluation:
        losses, slopes, curvature = self.model.row_terms(eta)
        loss = self.model.data.weights.dot(losses)
        if self.model.l2:
            loss = loss + self.model.ridge @ parameters.square() / 2
        if self.penalty is not None:
            loss = loss + self.penalty @ parameters.abs()
        return Evaluation(parameters, eta, slopes, curvature, float(loss))

    def predictor_change(self, direction: Tensor) -> Tensor:
        """How η changes, (rows,), when the parameters change by `direction`."""
        return self.model.design.times(direction)

    def accept(self, evaluation: Evaluation) -> Point:
        """The point at the end of a line search."""
        eta_norm = _length(evaluation.eta)
        if self._largest_eta_norm > _MAX_SHRINKAGE * eta_norm:
            return self.recomputed(evaluation)
        self._largest_eta_norm = max(self._largest_eta_norm, eta_norm)
        return self._with_gradient(evaluation, self.model.design.transposed(evaluation.slopes))

    def exact_predictor(self, point: Point) -> Tensor:
        """η to float64's precision, for the fit's statistics."""
        return point.eta

    def is_stationary(self, point: Point) -> bool:
        """Whether the gradient alone shows the optimum, which spares the lasso a last solve."""
        if self.penalty is None:
            return point.grad_norm == 0
        residual_size = _length(point.slopes)
        tolerance = _PENALTY_TOLERANCE * self.penalty + _RESIDUAL_TOLERANCE * residual_size
        return bool((self._subgradient(point.parameters, point.gradient).abs() <= tolerance).all())

    def _with_gradient(self, evaluation: Evaluation, gradient: Tensor) -> Point:
        """Complete an evaluation, given the gradient of its loss without penalties."""
        parameters, eta, slopes, curvature, loss = evaluation
        if self.model.l2:
            gradient = gradient.addcmul(self.model.ridge, parameters)
        grad_norm = 0.0
        if self.model.design.size:
            grad_norm = float(vector_norm(self._subgradient(parameters, gradient), math.inf))
        # The loss is rounded itself, and so is each η, which moves it by that row's slope.
        sensitivity = float(vector_norm(slopes * eta, 1))
        noise = GLM_LOSS_ROUNDINGS * _EPSILON * (abs(loss) + sensitivity)
        return Point(parameters, eta, slopes, curvature, loss, gradient, grad_norm, noise)

    def _subgradient(self, parameters: Tensor, gradient: Tensor) -> Tensor:
        """The shortest subgradient of the objective, given the smooth part's gradient."""
        if self.penalty is None:
            return gradient
        at_zero = gradient - gradient.clamp(-self.penalty, self.penalty)
        return torch.where(parameters == 0, at_zero, gradient + self.penalty * parameters.sign())


def _length(vector: Tensor) -> float:
    """Euclidean. On a short vector, a dot product is several times faster than torch's norm."""
    return math.sqrt(vector.dot(vector))
