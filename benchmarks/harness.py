"""Timing, peak memory, and the rows that they fill."""

import gc
import importlib
import math
import time
import tracemalloc
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import psutil
import torch
from threadpoolctl import threadpool_limits

_accelerators: set[torch.device] = set()


@dataclass(frozen=True)
class Settings:
    device: str
    quick: bool
    data: Path
    output: Path
    backend: str | None = None
    """A module that adds the device to torch."""

    def use_device(self) -> None:
        """Call once in each process. From then on, `now` waits for the device."""
        if self.backend is not None:
            importlib.import_module(self.backend)
        device = torch.zeros(1, device=self.device).device
        if device.type != "cpu":
            _accelerators.add(device)

    def choose(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def reference(self, *parts: str) -> Path | None:
        if (path := self.data.joinpath(*parts)).exists():
            return path
        print(f"Skipping what needs {path}; pass --data FOLDER.")
        return None


class Row(NamedTuple):
    """One comparison. A ratio above 1 is in our favour; `target` is the least that is aimed for."""

    case: str
    against: str
    ours: float
    theirs: float
    unit: str
    ratio: float
    target: float | None = None

    @classmethod
    def lower_wins(
        cls, case: str, against: str, ours: float, theirs: float, unit: str, target: Any = None
    ) -> "Row":
        return cls(case, against, ours, theirs, unit, theirs / ours, target)

    @classmethod
    def higher_wins(
        cls, case: str, against: str, ours: float, theirs: float, unit: str, target: Any = None
    ) -> "Row":
        return cls(case, against, ours, theirs, unit, ours / theirs if theirs else math.inf, target)


@contextmanager
def one_thread(device: str = "cpu") -> Iterator[None]:
    """For torch and for the peers' libraries. New tensors are float64, and on the device."""
    threads, dtype = torch.get_num_threads(), torch.get_default_dtype()
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    try:
        with threadpool_limits(1), nullcontext() if device == "cpu" else torch.device(device):
            yield
    finally:
        torch.set_num_threads(threads)
        torch.set_default_dtype(dtype)


def on_device(device: str, X: Any) -> Any:
    """A NumPy array or SciPy CSR matrix as it is for the CPU, and else as a tensor."""
    if device == "cpu":
        return X
    if hasattr(X, "indptr"):
        return torch.sparse_csr_tensor(X.indptr, X.indices, X.data, X.shape, device=device)
    return torch.from_numpy(X).to(device)


def now() -> float:
    """The time, once all the work that was given to the device is done."""
    for device in _accelerators:
        torch.zeros((), device=device).item()  # Reading waits on every kind of device.
    return time.perf_counter()


def processor_ticks() -> tuple[int, int]:
    """The ticks spent working so far, and those that a virtual machine's host withheld.

    Both are zero outside Linux.
    """
    if not (listing := Path("/proc/stat")).exists():
        return 0, 0
    user, nice, system, *_, stolen = map(int, listing.read_text().split()[1:9])
    return user + nice + system, stolen


def seconds(action: Callable[[], Any]) -> float:
    gc.collect()
    began = now()
    action()
    return now() - began


class Finished(Exception):
    """Raised from a loss function, to stop any library's optimizer at the same moment."""


def seconds_to_loss(
    solve: Callable[[Callable[[Any], Any]], Any], target: float, patience: float
) -> float:
    """The seconds until `solve(watch)` calls `watch` with a loss that reaches the target.

    Infinite if that takes longer than `patience`.
    """
    taken = math.inf

    def watch(loss: Any) -> Any:
        nonlocal taken
        if loss.item() <= target:
            taken = now() - began
        if taken < math.inf or now() - began > patience:
            raise Finished
        return loss

    gc.collect()
    began = now()
    with suppress(Finished):
        solve(watch)
    return taken


def race(
    case: str,
    ours: Callable[[], float],
    peers: Mapping[str, Callable[[], float]],
    rounds: int,
    targets: Mapping[str, float] | float | None = None,
    warm_up: bool = True,
) -> Iterator[Row]:
    """Run the entrants in turn. Each returns its seconds, and a ratio is the rounds' median."""
    times = [[entrant() for entrant in (ours, *peers.values())] for _ in range(rounds + warm_up)][
        warm_up:
    ]
    for index, peer in enumerate(peers, 1):
        mine, theirs = (1e3 * median(lap[column] for lap in times) for column in (0, index))
        target = targets.get(peer) if isinstance(targets, Mapping) else targets
        yield Row(
            case, peer, mine, theirs, "ms", median(lap[index] / lap[0] for lap in times), target
        )


def seconds_and_growth(action: Callable[[], Any]) -> tuple[float, float]:
    """The action's seconds, and the megabytes by which the process grows.

    This suits runs that are too long to log each allocation.
    """
    process = psutil.Process()
    before = most = process.memory_info().rss
    with ThreadPoolExecutor(1) as pool:
        timing = pool.submit(seconds, action)
        while not timing.done():
            most = max(most, process.memory_info().rss)
            time.sleep(0.02)
    return timing.result(), (most - before) / 1e6


def peak_megabytes(action: Callable[[], Any], numpy_too: bool = False) -> float:
    """The most that `action` holds at once, from torch's allocator and, if asked, from NumPy's."""
    gc.collect()
    if numpy_too:
        tracemalloc.start()
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        action()
    events = sorted(
        (e.start_ns(), e.nbytes())
        for e in profile.kineto_results.events()
        if e.name() == "[memory]"
    )
    outside = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (max(accumulate(size for _, size in events)) + outside) / 1e6
