"""The rule for the damping λ, shared by the optimizer and by batches of curves.

The gain ratio ρ of a step is the decrease in the loss over the decrease that the model predicted.
After an accepted step, Nielsen (1999) multiplies λ by max(1/3, 1 − (2ρ − 1)³). That factor is 2 at
ρ = 0, is 1 at ρ = 1/2, and has fallen to 1/3 shortly before ρ = 1.
"""

from torch import Tensor

# The first λ, relative to the curvature. With less, a net's first steps are rejected. With more,
# small fits take longer.
FIRST_DAMPING = 1e-2
# The bounds of Nielsen's factor.
FASTEST_DECAY = 1 / 3
_FASTEST_GROWTH = 2
# The usual threshold of trust-region methods. Here any gain ratio below it counts as poor.
GOOD_GAIN_RATIO = 0.75
# A gain ratio this near to 1 shows that the model is all but exact, so that the damping only slows
# the fit. λ then falls as far as it would in three good steps.
_EXACT_GAIN_TOLERANCE = 0.003
_DECAY_FOR_EXACT_MODEL = FASTEST_DECAY**3


def damping_factor(gain_ratio: Tensor, trust_exact_model: bool = True) -> Tensor:
    """The factor on λ after an accepted step, in the shape of `gain_ratio`.

    Args:
        gain_ratio: ρ, for one problem or for each of a batch.
        trust_exact_model: lower λ faster after a gain ratio of almost exactly 1. That does not suit
            a net, which can fit one mini-batch exactly and still be far from its minimum.
    """
    centred = gain_ratio + gain_ratio - 1
    factor = (1 - centred * centred * centred).clamp_(FASTEST_DECAY, _FASTEST_GROWTH)
    if trust_exact_model:
        is_exact = (gain_ratio - 1).abs_() < _EXACT_GAIN_TOLERANCE
        factor.masked_fill_(is_exact, _DECAY_FOR_EXACT_MODEL)
    return factor
