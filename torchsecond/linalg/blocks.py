"""How much to work on at once."""

from torch import Tensor

# A GPU has no cache to fit, and each launch costs it time. This is 256 MiB of float64; it has not been tuned.
_GPU_ENTRIES = 2**25


def block_entries(for_cpu: int, like: Tensor) -> int:
    """The entries of one block on the device of `like`, given the number that suits a CPU's cache."""
    return for_cpu if like.is_cpu else max(for_cpu, _GPU_ENTRIES)
