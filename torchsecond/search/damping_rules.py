"""The rules of damping that hold for one fit and for a batch alike."""

from typing import Any

import torch
from torch import Tensor

# Relative to the curvature. With less, a net's first steps are rejected; with more, small fits take longer.
FIRST_DAMPING = 1e-2
FASTEST_DECAY = 1 / 3
# A gain this near to 1 shows the model to be all but exact, and the damping to be in the way. Not so on a
# net's mini-batch.
_EXACT_GAIN = 0.003


def damping_factor(gain: Tensor, is_bold: bool = True) -> Tensor:
    """Nielsen's (1999) factor on the damping after a step that achieved this share of its predicted decrease."""
    centred = gain + gain - 1
    factor = (1 - centred * centred * centred).clamp_(FASTEST_DECAY, 2)
    return factor.masked_fill_((gain - 1).abs_() < _EXACT_GAIN, FASTEST_DECAY**3) if is_bold else factor


def unit_free_scale(diagonal: Tensor, x: Tensor, squares: Tensor, state: dict[str, Any]) -> Tensor:
    """Marquardt's scale, raised where a parameter is about to stop mattering.

    As its column of J fades, such a parameter would be free to fly off for good. So changing one by its
    own size is priced at no less than the sum of squares. One that began at zero has no size to go by.
    """
    magnitudes = x.abs()
    sizes = state.get("sizes", magnitudes)
    state["sizes"] = sizes = torch.maximum(magnitudes * sizes.sign(), sizes)
    state["largest"] = torch.maximum(diagonal, state.get("largest", diagonal) / 2)
    scale = torch.maximum(state["largest"], (squares.sqrt() / sizes).square_().nan_to_num_(0, 0))
    return scale.masked_fill_(scale == 0, 1)
