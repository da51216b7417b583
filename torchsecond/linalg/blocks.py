"""Chooses the size of the blocks in which a large computation is done."""

from torch import Tensor

# The least entries of a block on a GPU, where each launch costs time and small blocks gain nothing
# from a cache. This is 256 MiB of float64. It has not been tuned.
_MIN_GPU_ENTRIES = 2**25


def block_entries(for_cpu: int, like: Tensor) -> int:
    """The entries of one block on the device of `like`, given the number that suits a CPU."""
    if like.is_cpu:
        return for_cpu
    return max(for_cpu, _MIN_GPU_ENTRIES)
