"""One iteration of Levenberg and Marquardt's method: the full search, or on a mini-batch the step with momentum."""

import math
from collections.abc import Mapping
from typing import Any

from torchsecond.curvature.gauss_newton import GaussNewtonMatrix
from torchsecond.curvature.systems.state import SolverState
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point
from torchsecond.objective.readings import NO_ASSUMPTIONS, Assumptions, WrongAssumption
from torchsecond.search.levenberg.mini_batch import STEP_SHARE, MiniBatchSearch
from torchsecond.search.levenberg.search import DampedSearch
from torchsecond.search.levenberg.state import DampingState
from torchsecond.search.levenberg.stream import (
    DEFAULT_MOMENTUM,
    LastMove,
    StreamState,
    last_move,
    observe_transfer,
    remember_move,
)
from torchsecond.search.step import Step

# With this many rows and as many parameters, a step takes the time of many with merged outputs.
_LARGE_SYSTEM = 2000
# A wrong assumption doubles the cost of reading the graph, and may recur at every step. So this many steps make none.
_STEPS_AFTER_WRONG_ASSUMPTION = 16


class Iteration:
    """It updates `damping`, `solver` and `stream`.

    Attributes:
        has_momentum: whether it took the step for mini-batches.
        curvature_path: for `Result.curvature`.
    """

    def __init__(
        self,
        objective: Objective,
        start: Point,
        options: Mapping[str, Any],
        damping: DampingState,
        solver: SolverState,
        stream: StreamState,
    ) -> None:
        self._objective = objective
        self._start = start
        self._options = options
        self._damping = damping
        self._solver = solver
        self._stream = stream
        self._is_first = damping.damping == 0  # The first iteration sets λ.
        self.has_momentum = False
        self.curvature_path = ""

    def take(self, is_new_objective: bool, is_single_iteration: bool) -> Step | None:
        options = self._options
        stream = self._stream
        begins_batch = is_new_objective and is_single_iteration
        continues_stream = begins_batch and stream.is_in_stream
        momentum = self._momentum() if continues_stream else 0.0
        self.has_momentum = momentum > 0

        matrix, last = self._linearise(continues_stream)
        if last is not None:
            observe_transfer(stream, matrix, last)
        stream.is_in_stream = begins_batch
        stream.last_move = None

        lr = float(options["lr"])
        if self.has_momentum:
            step = MiniBatchSearch(matrix, self._damping, options, momentum, last).step()
        else:
            search = DampedSearch(matrix, self._damping, options)
            if is_new_objective:
                search.review_last_objective(None if last is None else last.benefit)
            step = search.step()
            if begins_batch:
                stream.suits_momentum = self._suits_momentum(matrix)
            if (
                self._is_first and matrix.merged_outputs > 1
            ):  # The full search would be too costly to begin with.
                stream.mean_transfer = 0.0
                stream.needs_momentum = True

        self.curvature_path = matrix.path
        if step is not None and begins_batch:
            remember_move(
                stream, self._start, step.point, STEP_SHARE * lr if self.has_momentum else lr
            )
        return step

    def _linearise(self, continues_stream: bool) -> tuple[GaussNewtonMatrix, LastMove | None]:
        """The matrix, and the stream's last move. On a GPU, all that they check is read in one wait."""
        objective = self._objective
        traits = objective.traits
        if traits.steps_without_assumptions > 0:
            traits.steps_without_assumptions -= 1
        elif (
            objective.reader.waits and objective.ranks.count == 1
        ):  # One rank alone could not start again.
            try:
                return self._linearise_assuming(Assumptions(objective.reader), continues_stream)
            except (
                WrongAssumption,
                ValueError,
            ):  # A wrong assumption may also get the loss refused.
                traits.steps_without_assumptions = _STEPS_AFTER_WRONG_ASSUMPTION
        return self._linearise_assuming(NO_ASSUMPTIONS, continues_stream)

    def _linearise_assuming(
        self, assumptions: Assumptions, continues_stream: bool
    ) -> tuple[GaussNewtonMatrix, LastMove | None]:
        matrix = GaussNewtonMatrix(
            self._objective,
            self._start,
            self._options["memory_limit"],
            state=self._solver,
            merge_above=self._merge_above(),
            assumptions=assumptions,
        )
        last = last_move(self._stream, matrix) if continues_stream else None
        assumptions.verify()
        return matrix, last

    def _momentum(self) -> float:
        given = self._options["momentum"]
        if given is not None:
            return float(given)
        # geodesic=True asks for an acceleration in every trial, which only the full search gives.
        if (
            self._stream.suits_momentum
            and self._stream.needs_momentum
            and not self._options["geodesic"]
        ):
            return DEFAULT_MOMENTUM
        return 0.0

    def _suits_momentum(self, matrix: GaussNewtonMatrix) -> bool:
        """Not a small model, such as a curve, whose every parameter each batch determines."""
        has_few_rows = self._objective.ranks.most(len(matrix.model.residual)) < len(self._start.x)
        return has_few_rows or matrix.merged_outputs > 1 or any(self._damping.in_net or ())

    def _merge_above(self) -> float:
        """The number of rows above which a sample's outputs are merged."""
        if self.has_momentum:
            return 0
        # At the first iteration nothing shows whether a stream will follow. If one does, a large system is wasted.
        if self._is_first and len(self._start.x) > _LARGE_SYSTEM and self._options["momentum"] != 0:
            return _LARGE_SYSTEM
        return math.inf
