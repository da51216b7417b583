"""Counts what a small problem costs on a GPU."""

from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field


@dataclass
class Costs:
    """Each by the name of the operation."""

    launches: Counter = field(default_factory=Counter)
    """Calls of a kernel, other than views and allocations."""
    waits: Counter = field(default_factory=Counter)
    """Copies to the host, and operations whose shape or error check needs one."""
    uploads: Counter = field(default_factory=Counter)
    """Copies from the host, which block as well."""


_open_counts = []


@contextmanager
def counted():
    costs = Costs()
    _open_counts.append(costs)
    try:
        yield costs
    finally:
        _open_counts.pop()


def count(kind, operation):
    for costs in _open_counts:
        getattr(costs, kind)[operation] += 1
