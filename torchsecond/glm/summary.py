"""The table of estimates in a fit's summary."""

import torch
from torch import Tensor

from torchsecond.glm.inference import critical_value, two_sided_p

_LEVEL = 0.95
# Room for six digits with a sign and an exponent, and a space before them.
_CELL_WIDTH = 13
# A table without standard errors, of a fit too wide to have any, shows this many rows at each end.
_ROWS_AT_EACH_END = 15


def estimates_table(
    names: list[str],
    estimates: Tensor,
    errors: Tensor,
    freedom: float | None,
) -> list[str]:
    """A heading and a line for each name. `freedom` is Student's, or None for the normal law."""
    statistics = estimates / errors
    reach = critical_value(_LEVEL, freedom) * errors
    p_values = two_sided_p(statistics, freedom)
    columns = [estimates, errors, statistics, p_values, estimates - reach, estimates + reach]
    headings = ("estimate", "std error", "z" if freedom is None else "t", "p", "2.5%", "97.5%")
    formats = (".6g", ".6g", ".3f", ".3g", ".6g", ".6g")

    width = max(map(len, names), default=0)
    lines = [" " * width + "".join(heading.rjust(_CELL_WIDTH) for heading in headings)]
    for name, row in zip(names, torch.stack(columns, 1).tolist()):
        estimate, error = row[:2]
        shown = row if error > 0 else [estimate]  # Without an error, the rest means nothing.
        cells = map(format, shown, formats)
        lines.append(name.ljust(width) + "".join(cell.rjust(_CELL_WIDTH) for cell in cells))
    return lines


def abridged_table(names: list[str], estimates: Tensor) -> list[str]:
    """The first and last estimates alone."""
    shown = [*range(_ROWS_AT_EACH_END), *range(-_ROWS_AT_EACH_END, 0)]
    width = max(len(names[index]) for index in shown)
    lines = [
        f"{names[index]:<{width}}{estimate:{_CELL_WIDTH}.6g}"
        for index, estimate in zip(shown, estimates[shown].tolist())
    ]
    lines.insert(_ROWS_AT_EACH_END, f"... and {len(names) - len(shown):,} more")
    return [" " * width + "estimate".rjust(_CELL_WIDTH), *lines]
