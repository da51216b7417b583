"""Levenberg and Marquardt's search: raise the damping until the loss agrees with the model."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsecond.curvature.gauss_newton import GaussNewtonMatrix
from torchsecond.curvature.systems.protocol import Solver
from torchsecond.linalg.anderson import AndersonMixer
from torchsecond.linalg.vectors import norm, read
from torchsecond.objective.objective import Glance, Objective, Point
from torchsecond.search.paths import has_moved, trapezoid_change
from torchsecond.search.scalar import resolved_change
from torchsecond.search.step import LEAST_GAIN, Step

# The damping grows by 2, 4, 8, ..., so this many trials span sixty orders of magnitude.
_MAX_TRIALS = 20
_FASTEST_DECAY = 1 / 3
# Transtrum and Sethna (2012) accept an acceleration up to this multiple of half the velocity.
_MOST_ACCELERATION = 0.75
_MOST_CORRECTION = 0.5
_GOOD_GAIN = 0.75
# A gain this near to 1 shows the model to be all but exact, and the damping to be in the way.
_EXACT_GAIN = 0.003
# A few poor gains just set the damping. More mean a curved valley, where a correction earns its cost.
_STEPS_BEFORE_CORRECTING = 4
_MAX_PINNING_ROUNDS = 4

import os

E = lambda n, d: float(os.environ.get(n, d))
CORR, ENOUGH, SLACK = int(E("CORR", 4)), E("ENOUGH", 0.9), E("SLACK", 0)
_FASTEST_DECAY = E("DECAY", 1 / 3)
_MOST_CORRECTION = E("MODEST", 0.5)


def damping_factor(gain: float) -> float:
    """Nielsen's factor on the damping after a step with this gain."""
    if abs(gain - 1) < _EXACT_GAIN:
        return _FASTEST_DECAY**3
    return max(1 - (2 * min(gain, 1) - 1) ** 3, _FASTEST_DECAY)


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

    def review_on_new_objective(self) -> None:
        """Raise the damping if the move made on the last objective, by this one's model, did harm.

        On its own mini-batch nearly any step looks good, so the gain ratio alone would end all damping.
        """
        state, start = self.state, self.start
        if "anchor" in state:
            move = start.x - state["anchor"]
            if float(start.gradient @ move) > self.matrix.curvature_along(move) / 2:
                state["damping"] = max(state["damping"], state["anchor_damping"] / _FASTEST_DECAY)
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
                    state["damping"] *= damping_factor(gain)
                    state["held_back"] = state.get("held_back", 0) + (gain < _GOOD_GAIN)
                    return Step(end, norm(end.x - start.x))
            state["damping"] *= growth
            growth *= 2
        state["damping"] = before
        return None

    def _corrected(self, proposal: _Proposal, trial: Glance) -> Glance:
        """The best of a trial and its corrections.

        The trial's residuals miss the model's. Solving for that error, on the factorisation already made,
        bends the move along the valley; the first such correction is the geodesic acceleration. Repeated,
        it is a fixed-point iteration, which Anderson's mixing speeds up. Each costs one forward pass.
        """
        start, mixer, best = self.start, AndersonMixer(self.scale.sqrt()), trial
        is_measurable = proposal.predicted > self.objective.noise(start.loss)
        for count in range(self._corrections if is_measurable else 0):
            if math.isnan(trial.loss) or start.loss - best.loss >= ENOUGH * proposal.predicted:
                break
            if (error := self.matrix.model_error(trial)) is None or not self.objective.can_afford(1):
                break
            correction = proposal.solver(rows=error)
            if count == 0 and not self._is_modest(correction, proposal.move, _MOST_CORRECTION):
                break
            last = trial
            trial = self.objective.glance(self._destination(mixer.next(trial.x - start.x, proposal.move + correction)))
            best = trial if trial.loss < best.loss else best
            if not trial.loss < last.loss and count >= SLACK:
                break
        return best

    @property
    def _corrections(self) -> int:
        is_held_back = self.geodesic is None and self.state.get("held_back", 0) >= _STEPS_BEFORE_CORRECTING
        return CORR if is_held_back and self.matrix.can_measure_error else 0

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
        solver = self.matrix.solver(damping, free)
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
