"""The lasso for any family: Newton's method on the likelihood, with each quadratic solved on a working set."""

import numpy as np
import torch
from torch import Tensor

from torchsecond.core.result import Status, Stop
from torchsecond.glm.active_set import solve_lasso, violations
from torchsecond.glm.convergence import LAST_STEP, NEWTON_AFTER
from torchsecond.glm.journal import Journal
from torchsecond.glm.model import Model
from torchsecond.glm.separation import find_separation
from torchsecond.linalg.arrays import shared
from torchsecond.linalg.symmetric import plus_diagonal

_LEAST_ADDED = 64
# A column this near to violating its condition, beside its penalty, may be taken in with those that do.
_NEAR = 0.2
# Up to this many columns, the whole matrix costs less than choosing among them.
_FEW_COLUMNS = 160
# With this share of a matrix known, its new rows cost less than one triangle of the whole.
_KNOWN_SHARE = 1 / 3
_MAX_HALVINGS = 60


class QuadraticLasso:
    """The loss's quadratic model at θ, with rows of this curvature. Its working set grows by the worst violators."""

    def __init__(self, model: Model, theta: Tensor, gradient: Tensor, curvature: Tensor, whole: bool = False) -> None:
        self._model, self._curvature = model, curvature
        self._theta, self._gradient = theta.cpu().numpy(), gradient.cpu().numpy()
        self._chosen, self._matrix = np.zeros(0, int), np.zeros((0, 0))
        if whole or len(theta) <= _FEW_COLUMNS:
            self._choose(np.arange(len(theta)))

    def _choose(self, chosen: np.ndarray) -> None:
        design, ridge = self._model.design, self._model.ridge
        indices = shared(chosen).to(ridge.device)
        self._part = design if len(chosen) == design.size else design.part(indices[indices < design.columns])
        is_known = np.isin(chosen, self._chosen)
        if is_known.sum() > _KNOWN_SHARE * len(chosen):
            known, fresh = np.flatnonzero(is_known), np.flatnonzero(~is_known)
            matrix, places = np.empty((len(chosen), len(chosen))), np.searchsorted(self._chosen, chosen[known])
            matrix[np.ix_(known, known)] = self._matrix[np.ix_(places, places)]
            matrix[fresh] = self._part.gram_rows(self._curvature, shared(fresh).to(ridge.device)).cpu().numpy()
            matrix[:, fresh] = matrix[fresh].T
            matrix[fresh, fresh] += ridge[indices].cpu().numpy()[fresh]
        else:
            matrix = plus_diagonal(self._part.gram(self._curvature), ridge[indices]).cpu().numpy()
        self._chosen, self._matrix = chosen, matrix

    def solve(self, penalty: Tensor) -> Tensor:
        """The minimiser with Σ penalty·|θ| added. The next solve starts from it."""
        design, weights = self._model.design, penalty.cpu().numpy()
        slack = 1e-10 * weights + 1e-14 * np.abs(self._gradient).max(initial=0)
        is_solved = False
        while True:
            excess = violations(self._theta, self._gradient, weights, slack)
            is_needed = (self._theta != 0) | (np.arange(design.size) >= design.columns)
            is_outside = np.ones(design.size, bool)
            is_outside[self._chosen] = False
            if (is_outside & (is_needed | (excess > 0))).any():
                # Until a solve has come back, the worst columns may crowd each other out. After one, none is dropped.
                is_kept = is_needed | (~is_outside & is_solved)
                waiting = np.flatnonzero(~is_kept & (excess >= -_NEAR * weights))
                is_kept[waiting[np.argsort(-excess[waiting])[: max(_LEAST_ADDED, is_needed.sum())]]] = True
                self._choose(np.flatnonzero(is_kept | (is_kept.mean() > 0.8)))
            elif is_solved or not len(self._chosen):
                return shared(self._theta.copy()).to(penalty.device)
            self._improve(weights, slack)
            is_solved = True

    def _improve(self, penalty: np.ndarray, slack: np.ndarray) -> None:
        model, chosen = self._model, self._chosen
        before, self._theta = self._theta[chosen], self._theta.copy()
        self._theta[chosen] = solve_lasso(self._matrix, before, self._gradient[chosen], penalty[chosen], slack[chosen])
        move = self._theta[chosen] - before
        inside = self._gradient[chosen] + self._matrix @ move
        if len(chosen) < model.design.size:
            change = self._part.times(shared(move).to(self._curvature.device))
            self._gradient = self._gradient + model.design.transposed(self._curvature * change).cpu().numpy()
        else:
            self._gradient = self._gradient.copy()
        self._gradient[chosen] = inside


def fit_lasso(model: Model, theta: Tensor, l1: float, journal: Journal) -> tuple[Tensor, Stop]:
    penalty = model.per_parameter(l1, 1)

    def objective(theta: Tensor) -> float:
        journal.evaluations += 1
        return float(model.loss(theta) + penalty @ theta.abs())

    value, length, stop = objective(theta), 0.0, None
    while True:
        eta = model.predictor(theta)
        gradient = model.design.transposed(model.slopes(eta)).addcmul_(model.ridge, theta)
        pull = torch.where(theta == 0, gradient - gradient.clamp(-penalty, penalty), gradient + penalty * theta.sign())
        wish = journal.record(length, value, float(pull.abs().max()))
        if not stop and (pull.abs() <= 1e-9 * penalty + 1e-12 * abs(value) ** 0.5).all():
            stop = Stop(Status.CONVERGED, "Converged: each coefficient meets its optimality condition to nine digits.")
        if stop := stop or wish:
            return theta, stop
        curvature = model.expected_curvature(eta)
        if (journal.iterations >= NEWTON_AFTER or model.barrier) and not model.likelihood.is_canonical:
            curvature = torch.maximum(model.observed_curvature(eta), 1e-6 * curvature)
        target = QuadraticLasso(model, theta, gradient, curvature).solve(penalty)
        fall = -float(gradient @ (target - theta) + penalty @ (target.abs() - theta.abs()))
        rounding = 16 * torch.finfo(theta.dtype).eps * abs(value)
        for length in 0.5 ** np.arange(_MAX_HALVINGS):
            trial = target if length == 1 else torch.lerp(theta, target, length)
            if (lower := objective(trial)) <= value - 1e-4 * length * fall + rounding:
                break
        else:
            return theta, Stop(
                Status.SEARCH_FAILED, "No step found: the loss is not finite, or does not fall, just downhill."
            )
        theta, value = trial, lower
        if fall <= max(LAST_STEP**2 * model.rough_dispersion(eta), rounding / 16):
            message = f"Converged: the last step lowered the penalised loss by at most {max(fall, 0):.1e}."
            stop = Stop(Status.CONVERGED, message)
        elif find_separation(model, eta, penalised=True):
            stop = Stop(Status.UNBOUNDED, "The data are separated.")
