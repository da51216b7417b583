"""Which input of a linear map each row of its outputs answers to, found by asking the map itself.

Powers of two scale exactly. So if input i is scaled by 2^d, with d a digit of i, a row that answers to
input i alone grows by just that factor, and a row that answers to several grows by no power of two.
Inputs that share no row form a *colour*, and one pass then serves them all. Colours are residues mod p:
the owners of a row lie in steps, whichever way a batch is laid out, so a small p keeps them apart.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import count, takewhile

import torch
from torch import Tensor

from torchsecond.linalg.vectors import random_like

LinearMap = Callable[[Tensor], Sequence[Tensor | None]]
"""From a vector to matrices. None is a matrix that the vector does not reach."""


class Prober:
    """Asks a map of vectors like `like`, whose arithmetic has the range of the dtype `coarsest`."""

    def __init__(self, apply: LinearMap, like: Tensor, coarsest: torch.dtype) -> None:
        self._apply, self._limits = apply, torch.finfo(coarsest)
        self._seeds = random_like(like, 2).abs_().add_(0.5)
        self._index = torch.arange(len(like), device=like.device)
        self._base = max(int(math.log2(self._limits.max)) // 4, 2)
        self._tolerance = min(math.sqrt(self._limits.eps), 0.01)

    def _sizes(self, seeds: Tensor) -> list[Tensor | None]:
        return [
            None if m is None else m.abs().sum(-1, dtype=seeds.dtype) for m in self._apply(seeds)
        ]

    def sharing(self) -> list[float]:
        """For each matrix, about how many owners a row has, by the fewer rows that either of two inputs reaches."""
        size = len(self._index)
        one, other = (
            self._sizes(self._seeds * (self._index == place))
            for place in (size // 3, 2 * size // 3)
        )
        counts = [
            (0, 1)
            if a is None or b is None
            else (min(int((a > 0).sum()), int((b > 0).sum())), len(a))
            for a, b in zip(one, other)
        ]
        return [reached * size / max(rows, 1) for reached, rows in counts]

    def owners(self, colour: int, colours: int) -> list[Tensor | None]:
        """For each row, its owner's place within the colour: −1 for none, and −2 for several."""
        seeds, places = self._seeds * (self._index % colours == colour), self._index // colours
        plain = self._sizes(seeds)
        faint = (
            self._limits.tiny / self._limits.eps * 2.0 ** (self._base // 2) if self._base > 4 else 0
        )
        found = [
            None if size is None else torch.zeros_like(size, dtype=torch.int64) for size in plain
        ]
        mixed = [None if size is None else ~size.isfinite() for size in plain]
        last = (len(self._index) - 1 - colour) // colours
        for unit in takewhile(lambda unit: unit <= last, (self._base**power for power in count())):
            digits = places // unit % self._base - self._base // 2
            scaled = self._sizes(seeds * torch.exp2(digits.to(seeds.dtype)))
            for before, after, owner, several in zip(plain, scaled, found, mixed):
                if (
                    before is not None
                    and after is not None
                    and owner is not None
                    and several is not None
                ):
                    digit = (after / before).log2_().nan_to_num_(0, 0, 0).round_()
                    several |= ~((after - before * digit.exp2()).abs() <= self._tolerance * after)
                    owner += (digit.long() + self._base // 2) * unit
        return [
            owner.masked_fill_(several | (owner > last) | (owner < 0), -2).masked_fill_(
                size <= faint, -1
            )
            if size is not None and owner is not None and several is not None
            else None
            for size, owner, several in zip(plain, found, mixed)
        ]

    def colouring(
        self, least: int, most: int, hints: Sequence[int] = ()
    ) -> tuple[list[Tensor | None], set[int]]:
        """Each matrix's owners as (colours, rows), in few colours; or else the matrices that never came apart."""
        size, failing = len(self._index), set[int]()
        for colours in _candidates(least, min(most, size), hints):
            found = []
            for colour in range(colours):
                found.append(self.owners(colour, colours))
                failing = {
                    k
                    for k, owner in enumerate(found[-1])
                    if owner is not None and bool((owner == -2).any())
                }
                if failing:
                    break
            else:
                return [
                    None if each[0] is None else torch.stack(each) for each in zip(*found)
                ], set()  # type: ignore[arg-type]
        return [], failing


def _candidates(least: int, most: int, hints: Sequence[int]) -> Iterator[int]:
    """Every small number and every hint; then primes, which divide no step, at widening intervals."""
    numbers, candidate = {*range(1, 13), *hints, most}, 13
    while candidate < most:
        is_prime = all(candidate % divisor for divisor in range(2, math.isqrt(candidate) + 1))
        numbers |= {candidate} if is_prime else set()
        candidate += candidate // 3 if is_prime else 1
    return iter(sorted(number for number in numbers if min(least, most) <= number <= most))
