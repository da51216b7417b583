"""Steps under the lasso's penalty, each solved on a working set of columns.

The quadratic model of `newton.py` has the matrix A = ZᵀWZ + R. Most parameters stay at zero, so A
is needed only for a few: the *members* of the working set. Each round does this:

1. Find the parameters outside the set that violate their optimality condition, which
   `active_set.py` states. If there are none, and the model is minimised on the set, stop.
2. Let the worst violators enter the set, and compute the entries of A that it now lacks.
3. Minimise the model over the members, by `active_set.py`.
4. Update the model's gradient for all parameters.

The set's matrix is small and its solution sequential, so both live on the host. Products with the
design stay on its device.
"""

import numpy as np
import torch
from torch import Tensor

from torchsecond.glm.design import TooManyColumns, max_gram_size
from torchsecond.glm.model import Model
from torchsecond.glm.solvers.active_set import solve_lasso, violations
from torchsecond.glm.solvers.objective import Objective, Point
from torchsecond.glm.solvers.protocol import Step
from torchsecond.linalg.arrays import shared

# A round admits as many columns as must be members anyway, or this many if that is more.
_MIN_ENTRANTS = 64
# A column whose gradient is within this share of its penalty may enter beside the violators,
# as it is likely to become one when they move.
_NEAR_VIOLATION = 0.2
# Each product for whole rows reads the entire design. With fewer rows, that reading is most of its
# time; with more, many would never be needed.
_MIN_ROWS_PER_PRODUCT = 32
# Up to this many columns, the whole matrix costs less than choosing among them.
_MAX_COLUMNS_TAKEN_AT_ONCE = 160
# A set that would hold more than this share of the columns takes them all. Its gradient then needs
# no product with the design.
_MAX_PARTIAL_SHARE = 0.8
# With this share of a matrix known, its new rows cost less than one triangle of the whole.
_MIN_KNOWN_SHARE = 1 / 3
# The observed curvature may be negative, so it is kept above this share of the expected one.
_MIN_CURVATURE_SHARE = 1e-6
# An optimality condition's tolerance is the first share of its penalty, plus the second share of
# the largest gradient, for rounding. The first is below the share at which `Objective` stops.
_PENALTY_SLACK = 1e-10
_GRADIENT_SLACK = 1e-14


class WorkingSetSolver:
    """For any design under the lasso."""

    uses_curvature = True
    slope_ratio = 1.0  # The search only backtracks.

    def solve(
        self,
        objective: Objective,
        point: Point,
        curvature: Tensor,
        is_observed: bool,
    ) -> Step | None:
        model = objective.model
        assert objective.penalty is not None
        if is_observed:
            floor = _MIN_CURVATURE_SHARE * model.expected_curvature(point.eta)
            curvature = torch.maximum(curvature, floor)
        quadratic = QuadraticLasso(WorkingSet(model, curvature), point.parameters, point.gradient)
        return Step(quadratic.solve(objective.penalty) - point.parameters)

    def reset(self) -> None:
        """Nothing is kept from one step to the next."""


class WorkingSet:
    """The block of A = ZᵀWZ + R for some of the parameters, which include any intercept."""

    def __init__(self, model: Model, curvature: Tensor) -> None:
        self.design = model.design
        self.members = np.zeros(0, int)
        """The parameters in the set, in ascending order."""
        self.matrix = np.zeros((0, 0))
        """Their block of A."""
        self._curvature = curvature
        self._ridge = model.ridge.cpu().numpy()
        self._member_design = self.design
        """The members' columns of the design."""

    def propose(
        self,
        is_needed: np.ndarray,
        excess: np.ndarray,
        penalty: np.ndarray,
        keeps_members: bool,
    ) -> np.ndarray:
        """The next members, in ascending order. Each argument array is (parameters,).

        Args:
            is_needed: whether it must be a member, being off zero or the intercept.
            excess: by how much it violates its optimality condition.
            keeps_members: if False, a member that is at zero competes for its place like any other.
        """
        is_chosen = is_needed.copy()
        if keeps_members:
            is_chosen[self.members] = True
        candidates = np.flatnonzero(~is_chosen & (excess >= -_NEAR_VIOLATION * penalty))
        worst_first = candidates[np.argsort(-excess[candidates])]
        max_entrants = max(_MIN_ENTRANTS, is_needed.sum())
        is_chosen[worst_first[:max_entrants]] = True
        if is_chosen.mean() > _MAX_PARTIAL_SHARE:
            return np.arange(len(penalty))
        return np.flatnonzero(is_chosen)

    def choose(self, members: np.ndarray) -> None:
        """Make these ascending parameters the members. The last matrix's entries are reused."""
        design = self.design
        if len(members) > max_gram_size(design):
            raise TooManyColumns(
                f"The lasso would have to weigh {len(members):,} columns at once, whose matrix "
                "does not fit into memory. Raise l1, or remove a column with many levels."
            )
        self._member_design = design
        if len(members) < design.size:
            without_intercept = members[members < design.columns]
            self._member_design = design.take_columns(self._on_device(without_intercept))

        is_known = np.isin(members, self.members)
        if is_known.sum() > _MIN_KNOWN_SHARE * len(members):
            # `known` and `fresh` index the new matrix, and `old_places` the last one.
            known = np.flatnonzero(is_known)
            fresh = np.flatnonzero(~is_known)
            old_places = np.searchsorted(self.members, members[known])
            fresh_rows = self._member_design.gram_rows(self._curvature, self._on_device(fresh))
            matrix = np.empty((len(members), len(members)))
            matrix[np.ix_(known, known)] = self.matrix[np.ix_(old_places, old_places)]
            matrix[fresh] = fresh_rows.cpu().numpy()
            matrix[:, fresh] = matrix[fresh].T
        else:
            fresh = np.arange(len(members))
            matrix = self._member_design.gram(self._curvature).cpu().numpy()
        matrix[fresh, fresh] += self._ridge[members[fresh]]
        self.members = members
        self.matrix = matrix

    def gradient_change(self, move: np.ndarray) -> np.ndarray:
        """A·move, (parameters,), for a move of the members, (members,)."""
        change = np.empty(self.design.size)
        if len(self.members) < self.design.size:
            # The ridge is diagonal, so it adds nothing outside the set.
            eta_change = self._member_design.times(self._on_device(move))
            change = self.design.transposed(self._curvature * eta_change).cpu().numpy()
        change[self.members] = self.matrix @ move
        return change

    def _on_device(self, array: np.ndarray) -> Tensor:
        return shared(array).to(self.design.device)


class WorkingSetWithRows(WorkingSet):
    """Keeps its members' whole rows of A, so that a gradient needs no pass over the design.

    That pays on a tall design when one quadratic is solved at many penalties.
    """

    def __init__(self, model: Model, curvature: Tensor) -> None:
        super().__init__(model, curvature)
        self._rows = np.empty((self.design.size, self.design.size))
        """The rows of A that are known, in the order in which they were needed."""
        self._places = np.full(self.design.size, -1)
        """Where each parameter's row is, or −1."""
        self._known_count = 0
        """How many rows are known."""

    def propose(
        self,
        is_needed: np.ndarray,
        excess: np.ndarray,
        penalty: np.ndarray,
        keeps_members: bool,
    ) -> np.ndarray:
        """All members stay, as their rows are already paid for.

        A new row is costly, so only violators enter, and at most as many as are chosen already.
        The columns that are nearest to a violation fill up a product that would have too few rows.
        """
        is_chosen = is_needed.copy()
        is_chosen[self.members] = True
        candidates = np.flatnonzero(~is_chosen)
        worst_first = candidates[np.argsort(-excess[candidates])]
        violator_count = np.count_nonzero(excess[candidates] > 0)
        entrant_count = max(_MIN_ROWS_PER_PRODUCT, min(violator_count, is_chosen.sum()))
        is_chosen[worst_first[:entrant_count]] = True
        return np.flatnonzero(is_chosen)

    def choose(self, members: np.ndarray) -> None:
        # A sparse product gives all rows for the price of a few.
        wanted = np.arange(self.design.size) if self.design.is_sparse else members
        fresh = wanted[self._places[wanted] < 0]
        if len(fresh):
            places = self._known_count + np.arange(len(fresh))
            rows = self.design.gram_rows(self._curvature, self._on_device(fresh))
            self._rows[places] = rows.cpu().numpy()
            self._rows[places, fresh] += self._ridge[fresh]
            self._places[fresh] = places
            self._known_count += len(fresh)
        self.members = members
        self.matrix = self._rows[np.ix_(self._places[members], members)]

    def gradient_change(self, move: np.ndarray) -> np.ndarray:
        move_by_row = np.zeros(self._known_count)
        move_by_row[self._places[self.members]] = move
        return move_by_row @ self._rows[: self._known_count]


class QuadraticLasso:
    """Minimises one quadratic model under the lasso, at one penalty or at several in turn.

    Args:
        working_set: supplies the model's matrix A.
        parameters: where the first solve starts, (parameters,).
        gradient: the model's gradient there, without the lasso's term, (parameters,).
    """

    def __init__(self, working_set: WorkingSet, parameters: Tensor, gradient: Tensor) -> None:
        self._set = working_set
        self._parameters = parameters.cpu().numpy().copy()
        self._gradient = gradient.cpu().numpy().copy()
        if 0 < len(parameters) <= _MAX_COLUMNS_TAKEN_AT_ONCE:
            working_set.choose(np.arange(len(parameters)))

    @property
    def gradient(self) -> Tensor:
        """Of the quadratic at the last solution, (parameters,)."""
        return shared(self._gradient.copy()).to(self._set.design.device)

    def solve(self, penalty: Tensor) -> Tensor:
        """The minimiser with Σ penalty·|parameters| added. The next solve starts from it."""
        weights = penalty.cpu().numpy()
        slack = _PENALTY_SLACK * weights + _GRADIENT_SLACK * np.abs(self._gradient).max(initial=0)
        is_solved_on_set = False
        while True:
            members = self._larger_set(weights, slack, keeps_members=is_solved_on_set)
            if members is not None:
                self._set.choose(members)
            elif is_solved_on_set or not len(self._set.members):
                return shared(self._parameters.copy()).to(penalty.device)
            self._solve_on_set(weights, slack)
            is_solved_on_set = True

    def _larger_set(
        self,
        penalty: np.ndarray,
        slack: np.ndarray,
        keeps_members: bool,
    ) -> np.ndarray | None:
        """The next members, or None if no parameter outside the set has to move.

        In the first round at a penalty, members at zero may lose their place to violators. Later
        rounds keep all members, so the set only grows, and the rounds must end.
        """
        excess = violations(self._parameters, self._gradient, penalty, slack)
        is_needed = self._parameters != 0
        is_needed[self._set.design.columns :] = True  # The intercept.
        is_member = np.zeros(len(penalty), bool)
        is_member[self._set.members] = True
        must_enter = ~is_member & (is_needed | (excess > 0))
        if not must_enter.any():
            return None
        return self._set.propose(is_needed, excess, penalty, keeps_members)

    def _solve_on_set(self, penalty: np.ndarray, slack: np.ndarray) -> None:
        """Move the members to their minimum, and update the gradient of all parameters."""
        members = self._set.members
        before = self._parameters[members]
        after = solve_lasso(
            self._set.matrix,
            before,
            self._gradient[members],
            penalty[members],
            slack[members],
        )
        self._parameters[members] = after
        self._gradient += self._set.gradient_change(after - before)
