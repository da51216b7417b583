"""The loop over many small problems, driven by a method whose every round is known."""

from dataclasses import dataclass, field
from typing import NamedTuple

import pytest
import torch

from torchsecond.batch.loop import solve_batch
from torchsecond.batch.records import select_rows


class Counts(NamedTuple):
    start: torch.Tensor
    bounds: None = None

    def rows(self, rows):
        return select_rows(self, rows)


class Remaining(NamedTuple):
    count: torch.Tensor
    rounds: torch.Tensor
    is_finished: torch.Tensor


@dataclass
class Countdown:
    """A problem is finished only while its count is exactly zero."""

    share_to_drop: float
    entries: int
    batch_sizes: list = field(default_factory=list)

    def entries_per_problem(self, problems):
        return self.entries

    def begin(self, problems):
        count = problems.start[:, 0]
        return Remaining(count, torch.zeros_like(count), count == 0)

    def advance(self, problems, state):
        assert torch.equal(problems.start[:, 0], state.count + state.rounds)
        self.batch_sizes.append(len(state.count))
        return Remaining(state.count - 1, state.rounds + 1, state.count == 1)

    def endpoint(self, state):
        return state

    def judge(self, problems, end, is_finished):
        return end._replace(is_finished=is_finished)


def count_down(method, counts, max_rounds):
    problems = Counts(counts[:, None])
    return solve_batch(method, problems, max_rounds=max_rounds, progress=False, unit="count")


@pytest.mark.parametrize("max_rounds", [0, 7, 100])
@pytest.mark.parametrize("entries", [1, 2**18])
@pytest.mark.parametrize("share_to_drop", [0, 0.2, 1])
def test_each_problem_stops_in_its_own_round(share_to_drop, entries, max_rounds):
    counts = torch.randint(12, (50,))
    result = count_down(Countdown(share_to_drop, entries), counts, max_rounds)
    assert torch.equal(result.rounds, counts.clamp_max(max_rounds))
    assert torch.equal(result.is_finished, counts <= max_rounds)


@pytest.mark.parametrize(("share_to_drop", "sizes"), [(0, [4, 3, 2, 1]), (0.5, [4, 4, 2, 1])])
def test_finished_problems_leave_once_they_are_the_given_share(share_to_drop, sizes):
    method = Countdown(share_to_drop, entries=1)
    count_down(method, torch.tensor([3, 1, 4, 2]), max_rounds=9)
    assert method.batch_sizes == sizes
