"""One iteration of `LevenbergMarquardt`.

1. Choose the full search (`search.py`) or the step with momentum (`mini_batch.py`). The second is
   taken only within a *stream*: a run of objectives, such as mini-batches, with one iteration each.
2. Form the Gauss-Newton matrix. For the step with momentum, a sample's outputs are *merged* into
   one row of J, which divides the rows by the number of outputs. They are also merged in the
   first iteration on a large system.
3. Measure how much the last move helps on this objective (`stream.py`). That informs the next
   iteration's choice.
4. Run the chosen search, and remember its move.
"""

import math

from torchsecond.curvature.gauss_newton import GaussNewtonMatrix
from torchsecond.curvature.systems.state import SolverState
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point
from torchsecond.objective.readings import NO_ASSUMPTIONS, Assumptions, WrongAssumption
from torchsecond.search.levenberg.mini_batch import STEP_SHARE, MiniBatchSearch
from torchsecond.search.levenberg.search import DampedSearch
from torchsecond.search.levenberg.settings import Settings
from torchsecond.search.levenberg.state import DampingState
from torchsecond.search.levenberg.stream import (
    DEFAULT_MOMENTUM,
    MOMENTUM_FOR_MERGED_SQUARES,
    LastMove,
    StreamState,
    last_move,
    observe_transfer,
    remember_move,
)
from torchsecond.search.step import Step

# A system is large if it has more rows than this, and more parameters too. One step on it takes as
# long as many steps with merged outputs.
_LARGE_SYSTEM = 2000
# A wrong assumption doubles the cost of reading the graph, and may recur at every step. So after
# one, this many steps assume nothing.
_STEPS_AFTER_WRONG_ASSUMPTION = 16


class Iteration:
    """One iteration from `start`. It updates the three states that it is given.

    Attributes:
        has_momentum: whether `take` chose the step for mini-batches.
        curvature_path: how `take` formed the matrix, for `Result.curvature`.
    """

    def __init__(
        self,
        objective: Objective,
        start: Point,
        settings: Settings,
        damping: DampingState,
        solver: SolverState,
        stream: StreamState,
    ) -> None:
        self._objective = objective
        self._start = start
        self._settings = settings
        self._damping = damping
        self._solver = solver
        self._stream = stream
        # The first iteration sets λ. A failed search drops it, so the next one is first again.
        self._is_first = damping.damping == 0
        self.has_momentum = False
        self.curvature_path = ""

    def take(self, is_new_objective: bool, is_single_iteration: bool) -> Step | None:
        """The accepted step, or None if no trial lowered the loss.

        Args:
            is_new_objective: whether this is the first iteration on the present objective.
            is_single_iteration: whether the user's call allows just one iteration.
        """
        settings = self._settings
        stream = self._stream
        may_be_batch = is_new_objective and is_single_iteration
        continues_stream = may_be_batch and stream.is_in_stream
        self.has_momentum = continues_stream and self._wants_momentum()

        matrix, last = self._linearise(continues_stream)
        if last is not None:
            observe_transfer(stream, matrix, last)
        stream.is_in_stream = may_be_batch
        stream.last_move = None

        if self.has_momentum:
            momentum = self._momentum(matrix)
            step = MiniBatchSearch(matrix, self._damping, settings, momentum, last).step()
            share_of_damped_step = STEP_SHARE * settings.lr
        else:
            step = self._full_search(matrix, last, is_new_objective)
            share_of_damped_step = settings.lr
            if may_be_batch:
                stream.suits_momentum = self._suits_momentum(matrix)
            if self._is_first and matrix.merged_outputs > 1:
                # The system is too large to spend full searches on measuring how much of a move's
                # decrease shows on the next objective. Assume that none does.
                stream.mean_transfer = 0.0
                stream.needs_momentum = True

        self.curvature_path = matrix.path
        if step is not None and may_be_batch:
            remember_move(stream, self._start, step.point, share_of_damped_step)
        return step

    def _full_search(
        self, matrix: GaussNewtonMatrix, last: LastMove | None, is_new_objective: bool
    ) -> Step | None:
        search = DampedSearch(matrix, self._damping, self._settings)
        if is_new_objective:
            search.review_last_objective(benefit=None if last is None else last.benefit)
        return search.step()

    def _linearise(self, continues_stream: bool) -> tuple[GaussNewtonMatrix, LastMove | None]:
        """The Gauss-Newton matrix, and the stream's last move as that matrix sees it.

        Forming the matrix makes several checks on the graph, and on a GPU each would wait for the
        device. So there they are assumed to pass, and are verified together in one wait. If one has
        failed, the matrix is formed again without assumptions. With several ranks nothing is
        assumed, as one of them could not start again without the others.
        """
        objective = self._objective
        traits = objective.traits
        if traits.steps_without_assumptions > 0:
            traits.steps_without_assumptions -= 1
        elif objective.reader.waits and objective.ranks.count == 1:
            try:
                return self._linearise_assuming(Assumptions(objective.reader), continues_stream)
            except (WrongAssumption, ValueError):
                # A wrong assumption can cause a ValueError too. A real one recurs below.
                traits.steps_without_assumptions = _STEPS_AFTER_WRONG_ASSUMPTION
        return self._linearise_assuming(NO_ASSUMPTIONS, continues_stream)

    def _linearise_assuming(
        self, assumptions: Assumptions, continues_stream: bool
    ) -> tuple[GaussNewtonMatrix, LastMove | None]:
        matrix = GaussNewtonMatrix(
            self._objective,
            self._start,
            self._settings.memory_limit,
            state=self._solver,
            merge_above=self._merge_above(),
            assumptions=assumptions,
        )
        # This comes before `verify`, so that its number is read in the same wait.
        last = last_move(self._stream, matrix) if continues_stream else None
        assumptions.verify()
        return matrix, last

    def _wants_momentum(self) -> bool:
        """Whether an iteration within a stream takes the step with momentum, or the full search."""
        if self._settings.momentum is not None:
            return self._settings.momentum > 0
        if self._settings.geodesic:
            # That asks for an acceleration in every trial, which only the full search gives.
            return False
        return self._stream.suits_momentum and self._stream.needs_momentum

    def _momentum(self, matrix: GaussNewtonMatrix) -> float:
        """μ for the step with momentum."""
        if self._settings.momentum is not None:
            return float(self._settings.momentum)
        return MOMENTUM_FOR_MERGED_SQUARES if matrix.merges_squares else DEFAULT_MOMENTUM

    def _suits_momentum(self, matrix: GaussNewtonMatrix) -> bool:
        """Whether the model has a net, merged outputs, or more parameters than J has rows.

        It is False for a small model, such as a curve, whose parameters each batch determines.
        """
        rows = self._objective.ranks.most(len(matrix.model.residual))
        is_underdetermined = rows < len(self._start.x)
        has_net = any(self._damping.in_net or ())
        return is_underdetermined or matrix.merged_outputs > 1 or has_net

    def _merge_above(self) -> float:
        """The number of rows above which each sample's outputs are merged into one row."""
        if self.has_momentum:
            return 0
        # At the first iteration nothing shows yet whether a stream will follow. If one does, the
        # time for solving a large system is wasted.
        allows_momentum = self._settings.momentum != 0 and not self._settings.geodesic
        if self._is_first and allows_momentum and len(self._start.x) > _LARGE_SYSTEM:
            return _LARGE_SYSTEM
        return math.inf
