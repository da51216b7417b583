"""The Jacobian J of a loss's whitened residuals r (see `graph.terms`), in its several forms.

J has a row for each residual, and a column for each entry of the flattened parameters x.

- `products` gives Jv and Jᵀu from autograd, for any model.
- `stored` holds J in memory, as a sum of layer `factors`, dense `columns` and `sparse` rows.
- `choice` (start here) decides between those two. To store J, `layout_search` and `sample_tables`
  find a `layout`, `assembly` builds J from it with `site_rows`, `dense_columns`, `indexing` and
  `chain_rule`, and `verification` checks the result. `slow_paths` warns if that is costly.
- `kernel` forms JJᵀ from a stored J, `normal_matrix` forms JᵀJ, and `compression` shrinks J.
- `small_batch` has faster products for a plain net on few rows, and `neurons` scales J's columns.
"""
