"""The loop over many small problems.

1. Split the problems into chunks, so that memory is bounded.
2. In each round, every problem of the chunk makes one trial, so none waits for another's search.
3. Take a problem's endpoint in the round in which it finishes, and drop it from the batch.
4. When all have finished or the rounds are spent, let the method judge the chunk's endpoints.

A round in which nothing finishes reads the device once.
"""

from typing import Generic

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchsecond.batch.protocol import EndpointT, Iteration, Method, ProblemsT, ResultT, StateT
from torchsecond.batch.records import concatenate, select_rows
from torchsecond.linalg.blocks import block_entries

# The numbers in one chunk, as `entries_per_problem` counts them: 32 MiB of float64. A chunk is
# large so that its few slow problems share their last rounds.
_CHUNK_ENTRIES = 2**22


def solve_batch(
    method: Method[ProblemsT, StateT, EndpointT, ResultT],
    problems: ProblemsT,
    *,
    max_rounds: int,
    progress: bool,
    unit: str,
) -> ResultT:
    """The method's results, with a row for each problem. There must be at least one.

    Args:
        max_rounds: the most trials for each problem.
        progress: show a bar.
        unit: what the bar calls a problem.
    """
    count = len(problems.start)
    chunk_entries = block_entries(_CHUNK_ENTRIES, problems.start)
    chunk_size = max(chunk_entries // method.entries_per_problem(problems), 1)
    results = []
    # Even a disabled bar costs a single small problem several percent of its time.
    bar = tqdm(total=count, unit=unit) if progress else None
    try:
        for first in range(0, count, chunk_size):
            chunk = problems.rows(slice(first, first + chunk_size))
            endpoints, is_finished = iterate(method, chunk, max_rounds, bar)
            results.append(method.judge(chunk, endpoints, is_finished))
    finally:
        if bar is not None:
            bar.close()
    return concatenate(results)


class _Endpoints(Generic[EndpointT]):
    """Collects a chunk's endpoints in the order in which its problems stop."""

    def __init__(self, bar: tqdm | None) -> None:
        self._bar = bar
        self._positions: list[Tensor] = []
        self._endpoints: list[EndpointT] = []

    def add(self, positions: Tensor, endpoints: EndpointT) -> None:
        self._positions.append(positions)
        self._endpoints.append(endpoints)
        if self._bar is not None:
            self._bar.update(len(positions))

    def in_order(self) -> EndpointT:
        if len(self._endpoints) == 1:
            return self._endpoints[0]
        return select_rows(concatenate(self._endpoints), torch.cat(self._positions).argsort())


def iterate(
    method: Iteration[ProblemsT, StateT, EndpointT],
    problems: ProblemsT,
    max_rounds: int,
    bar: tqdm | None,
) -> tuple[EndpointT, Tensor]:
    """The endpoints of one chunk, and whether each problem finished within the rounds."""
    going_count = len(problems.start)
    # `positions` and `is_going` have a row for each problem that has not been dropped: its place in
    # the chunk, and whether its endpoint is still to be taken. `is_finished` keeps every row.
    positions = torch.arange(going_count, device=problems.start.device)
    is_going = torch.ones_like(positions, dtype=torch.bool)
    is_finished = torch.ones_like(is_going)
    endpoints = _Endpoints[EndpointT](bar)

    state = method.begin(problems)
    for rounds_done in range(max_rounds + 1):
        if rounds_done < max_rounds:
            stops = is_going & state.is_finished
        else:
            stops = is_going
            is_finished[positions] = state.is_finished | ~is_going

        stopping = stops.nonzero()[:, 0]
        if len(stopping):
            endpoints.add(positions[stopping], select_rows(method.endpoint(state), stopping))
            going_count -= len(stopping)
            if going_count == 0:
                break
            is_going = is_going & ~stops
            if 1 - going_count / len(positions) >= method.share_to_drop:
                going = is_going.nonzero()[:, 0]
                problems = problems.rows(going)
                state = select_rows(state, going)
                positions = positions[going]
                is_going = is_going[going]

        state = method.advance(problems, state)
    return endpoints.in_order(), is_finished
