"""Levenberg and Marquardt's search: raise the damping until the loss agrees with the model."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsecond.curvature.gauss_newton import GaussNewtonMatrix
from torchsecond.curvature.systems.protocol import Solver
from torchsecond.curvature.systems.qr import FEW_PARAMETERS
from torchsecond.linalg.anderson import AndersonMixer
from torchsecond.linalg.vectors import norm, read
from torchsecond.objective.objective import Glance, Objective, Point
from torchsecond.search.damping_rules import FASTEST_DECAY, damping_factor
from torchsecond.search.paths import has_moved, trapezoid_change
from torchsecond.search.scalar import resolved_change
from torchsecond.search.step import LEAST_GAIN, Step

# The damping grows by 2, 4, 8, ..., so this many trials span sixty orders of magnitude.
_MAX_TRIALS = 20
# Transtrum and Sethna (2012) accept an acceleration up to this multiple of half the velocity.
_MOST_ACCELERATION = 0.75
_GOOD_GAIN = 0.75
# A few poor gains just set the damping. More mean a curved valley, where corrections earn their cost.
_STEPS_BEFORE_CORRECTING = 4
# Where a factorisation takes this many products, one poor gain is enough.
_DEAR_FACTORISATION = 3e9
# The most corrections, the longest first one beside the move, and the gain that is enough. That goes by what a
# factorisation costs; but to follow one mini-batch's valley far would only fit its noise.
_IF_CHEAP, _IF_DEAR, _ON_A_BATCH = (4, 0.5, 0.95), (12, 2.0, 0.95), (1, 0.5, _GOOD_GAIN)
# They also end after this many that each made up less than this share of the shortfall.
_MOST_MISSES, _LEAST_SHARE = 3, 0.05
_MAX_PINNING_ROUNDS = 4


class _Proposal(NamedTuple):
    move: Tensor
    predicted: float
    """The decrease in the model."""
    solver: Solver


class DampedSearch:
    """Steps of (G + λ·diag(scale))⁻¹, with λ kept in `state` and adapted by Nielsen's (1999) rule."""

    def __init__(
        self,
        objective: Objective,
        matrix: GaussNewtonMatrix,
        scale: Tensor,
        state: dict[str, Any],
        options: Mapping[str, Any],
    ) -> None:
        self.objective = objective
        self.matrix = matrix
        self.start = matrix.point
        self.scale = scale
        self.state = state
        self.lr = float(options["lr"])
        self.geodesic = options["geodesic"]
        self._is_bold = options["damping"] != "identity" and not any(state["in_net"])
        self._is_new_batch = False

    def review_on_new_objective(self) -> None:
        """Raise the damping if the move made on the last objective, by this one's model, did harm.

        On its own mini-batch nearly any step looks good, so the gain ratio alone would end all damping.
        """
        state, start = self.state, self.start
        if "anchor" in state:
            self._is_new_batch = True
            move = start.x - state["anchor"]
            if float(start.gradient @ move) > self.matrix.curvature_along(move) / 2:
                state["damping"] = max(state["damping"], state["anchor_damping"] / FASTEST_DECAY)
        state.update(anchor=start.x, anchor_damping=state["damping"])

    def step(self) -> Step | None:
        start, state, growth = self.start, self.state, 2.0
        before = state["damping"]
        for _ in range(_MAX_TRIALS):
            if state["damping"] > torch.finfo(self.scale.dtype).max:
                break
            if (proposal := self._propose(state["damping"] * self.scale)) is not None:
                if torch.equal(target := self._destination(proposal.move), start.x):
                    break
                gain, end = self._judged(self._corrected(proposal, self.objective.glance(target)), proposal.predicted)
                if end is not None and gain > LEAST_GAIN:
                    on_host = torch.full((), min(gain, 2), dtype=end.x.dtype, device="cpu")
                    state["damping"] *= float(damping_factor(on_host, self._is_bold))
                    state["held_back"] = state.get("held_back", 0) + (gain < _GOOD_GAIN)
                    return Step(end, norm(end.x - start.x))
            state["damping"] *= growth
            growth *= 2
        state["damping"] = before
        return None

    def _corrected(self, proposal: _Proposal, trial: Glance) -> Glance:
        """The best of a trial and its corrections.

        The trial's residuals miss the model's. Solving for them again, on the factorisation already made,
        bends the move along the valley; the first such correction is the geodesic acceleration. Repeated,
        it is a fixed-point iteration, which Anderson's mixing speeds up. Each costs one forward pass.
        """
        start, mixer, best, misses = self.start, AndersonMixer(self.scale.sqrt()), trial, 0
        if not (self._is_in_valley and proposal.predicted > self.objective.noise(start.loss)):
            return trial
        most, longest, enough = (
            _ON_A_BATCH if self._is_new_batch else _IF_DEAR if len(start.x) > FEW_PARAMETERS else _IF_CHEAP
        )
        for count in range(most):
            is_enough = start.loss - best.loss >= enough * proposal.predicted or misses >= _MOST_MISSES
            if is_enough or math.isnan(trial.loss) or not self.objective.can_afford(1):
                break
            move = trial.x - start.x
            pull = self.state["damping"] * self.scale * move
            if (correction := self.matrix.correction(proposal.solver, trial, pull, self.lr)) is None:
                break
            if count == 0 and not self._is_modest(correction, proposal.move, longest):
                break
            trial = self.objective.glance(self._destination(mixer.next(move, move + correction)))
            shortfall = proposal.predicted - max(start.loss - best.loss, 0)
            misses += not trial.loss < best.loss - _LEAST_SHARE * shortfall
            best = trial if trial.loss < best.loss else best
        return best

    @cached_property
    def _is_in_valley(self) -> bool:
        rows, size = len(self.matrix.model.residual), len(self.start.x)
        is_dear = self.objective.ranks.any(rows * min(rows, size) ** 2 >= _DEAR_FACTORISATION)
        is_held_back = self.geodesic is None and self.state.get("held_back", 0) >= (is_dear or _STEPS_BEFORE_CORRECTING)
        return is_held_back and self.matrix.has_plain_residuals

    def _is_modest(self, correction: Tensor, move: Tensor, share: float) -> bool:
        weights = self.scale.sqrt()
        return norm(correction * weights) <= share * norm(move * weights)

    def _judged(self, trial: Glance, predicted: float) -> tuple[float, Point | None]:
        """The decrease achieved over that predicted, and the point. Even a rise within rounding counts as none."""
        measured, noise = trial.loss - self.start.loss, self.objective.noise(self.start.loss)
        if not measured <= 0 or not (end := self.objective.complete(trial)).finite or not has_moved(self.start, end):
            return -math.inf, None
        if -measured <= noise:
            measured = resolved_change(measured, float(trapezoid_change(self.objective, self.start, end)), noise)
        return -measured / predicted, end

    def _propose(self, damping: Tensor) -> _Proposal | None:
        start, box = self.start, self.objective.penalties.box
        solved = self._velocity(damping)
        if solved is None:
            return None
        velocity, solver = solved
        move = velocity if self.lr == 1 else self.lr * velocity
        descent, damped = read(-start.gradient @ move, (damping * move) @ move)
        # Unless bounds have changed it, the step solves (G + D)v = −g, which gives vᵀGv for nothing.
        curvature = max(self.lr * descent - damped, 0) if box is None else self.matrix.curvature_along(move)
        predicted = descent - curvature / 2
        if not 0 < predicted < math.inf:
            return None
        if self.geodesic:
            acceleration = solver(self.matrix.acceleration_gradient(move))
            if not self._is_modest(2 * acceleration, move, _MOST_ACCELERATION):
                return None
            move = move + acceleration / 2
        return _Proposal(move, predicted, solver)

    def _destination(self, move: Tensor) -> Tensor:
        x, box = self.start.x, self.objective.penalties.box
        if box is None:
            return x + move
        # x + (bound − x) may round to either side of the bound.
        inside = torch.where(move >= box.upper - x, box.upper, (x + move).clamp(*box))
        return torch.where(move <= box.lower - x, box.lower, inside)

    def _velocity(self, damping: Tensor) -> tuple[Tensor, Solver] | None:
        """The damped step. A coordinate that would leave the box is pinned to it, and the rest solved again."""
        start, box = self.start, self.objective.penalties.box
        free = None if box is None else (start.subgradient == start.gradient) & (box.lower < box.upper)
        # The corrections make up for a rough factorisation too.
        solver = self.matrix.solver(damping, free, rough=self._is_in_valley and not self._is_new_batch)
        if solver is None:
            return None
        velocity = solver()
        if box is None or free is None:
            return velocity, solver
        limits = box.lower - start.x, box.upper - start.x
        for _ in range(_MAX_PINNING_ROUNDS):
            inside = velocity.clamp(*limits)
            if torch.equal(inside, velocity):
                break
            free = free & (inside == velocity)
            if (narrower := self.matrix.solver(damping, free)) is None:
                break
            solver, pinned = narrower, inside * ~free
            velocity = pinned + solver(start.gradient + self.matrix.product(pinned))
        return velocity.clamp(*limits), solver
