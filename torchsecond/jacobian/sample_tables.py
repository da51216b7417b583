"""Turns the owners of the sites' rows into a table of the rows that belong to each sample.

This is the last step of `jacobian.layout_search`, and the terms are those of `jacobian.layout`. The
*owners* of a site come as a tensor of (colours, site's rows). With p colours, the number k at
[c, i] says that residual k·p + c of the segment owns row i. A negative number says that no residual
of colour c does.

1. Decide what a sample is. If each row has the same k in all colours that own it, then k is a
   sample and c is one of its outputs. Otherwise each residual counts as a sample with one output,
   and the sites' rows are listed once for each colour.
2. For each weight, lay the rows of its sites end to end, each with the sample that owns it.
3. Invert that list, to give the rows of each sample.

Take 2 samples with 2 outputs, which pass twice through one layer, as in a recurrence. That is two
sites of one weight, each with the owners [[0, 1], [0, 1]]. Step 2 gives [0, 1, 0, 1], and step 3
gives the table [[0, 2], [1, 3]], with two *positions* for each sample.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsecond.graph.sites import Site
from torchsecond.jacobian.layout import Segment, Use, Weight


def tabulate_segment(
    terms: slice, rows: slice, owners: dict[Site, Tensor], weight_of: Callable[[Site], Weight]
) -> Segment:
    """Run steps 1 to 3 for the segment with these terms of the loss and these rows of J.

    Args:
        owners: (colours, site's rows) for each site that the segment's residuals depend on.
    """
    colours = max(map(len, owners.values()), default=1)
    residuals = rows.stop - rows.start
    # For each row of a site, the largest k among its owners. It is negative if there are none.
    numbers = {site: of_site.amax(0) for site, of_site in owners.items()}
    has_one_number_per_row = all(
        bool(((of_site == numbers[site]) | (of_site < 0)).all()) for site, of_site in owners.items()
    )
    colours_are_outputs = has_one_number_per_row and residuals % colours == 0
    outputs = colours if colours_are_outputs else 1
    samples = residuals // outputs

    sites_by_weight: dict[Weight, list[Site]] = {}
    for site in owners:
        has_owned_row = numbers[site].numel() > 0 and numbers[site].max() >= 0
        if has_owned_row:
            sites_by_weight.setdefault(weight_of(site), []).append(site)

    uses = {}
    for weight, sites in sites_by_weight.items():
        if colours_are_outputs:
            row_samples = torch.cat([_fill_gaps(numbers[site], samples) for site in sites])
        else:
            row_samples = _owning_residuals(torch.cat([owners[site] for site in sites], 1))
        uses[weight] = _rows_by_sample(sites, row_samples, samples)
    return Segment(terms, rows, colours, outputs, uses)


def _owning_residuals(owners: Tensor) -> Tensor:
    """The residual k·p + c for each entry of `owners`, flattened. A negative k stays negative."""
    colours = len(owners)
    return (owners * colours + torch.arange(colours, device=owners.device)[:, None]).flatten()


def _fill_gaps(row_samples: Tensor, samples: int) -> Tensor:
    """Give samples to the rows that have none, if most rows have one and follow a regular pattern.

    A row may have no gradient just now, as behind a ReLU, and yet have one in the next call.

    Args:
        row_samples: the sample that owns each row of a site, or a negative number for none.
        samples: the number of samples in the segment.
    """
    rows = len(row_samples)
    is_known = row_samples >= 0
    index = torch.arange(rows, device=row_samples.device)
    if rows % samples != 0 or not rows / 2 < int(is_known.sum()) < rows:
        return row_samples
    sample_by_sample = index // (rows // samples)  # 0, 0, 1, 1, 2, 2
    position_by_position = index % samples  # 0, 1, 2, 0, 1, 2
    for pattern in (sample_by_sample, position_by_position):
        if bool(((pattern == row_samples) | ~is_known).all()):
            return pattern
    return row_samples


def _rows_by_sample(sites: list[Site], row_samples: Tensor, samples: int) -> Use:
    """Step 3, given the sample that owns each of the sites' rows, or a negative number for none."""
    owned_rows = (row_samples >= 0).nonzero()[:, 0]
    sorted_samples, order = row_samples[owned_rows].sort(stable=True)
    index = torch.arange(len(owned_rows), device=row_samples.device)
    # In sorted order, a row's position is its distance from the first row of the same sample.
    row_positions = index - torch.searchsorted(sorted_samples, sorted_samples)
    positions = int(row_positions.max()) + 1

    # If the table would just count upwards, a slice serves, and takes the rows without a copy.
    first = int(owned_rows[0])
    needs_no_padding = len(owned_rows) == samples * positions
    if needs_no_padding and torch.equal(owned_rows[order], index + first):
        return Use(sites, slice(first, first + len(owned_rows)), positions)
    # A sample with fewer rows than `positions` is padded with the index one past the last row.
    table = row_samples.new_full((samples, positions), len(row_samples))
    table[sorted_samples, row_positions] = owned_rows[order]
    return Use(sites, table.flatten(), positions)
