"""Reads an autograd graph, to find the structure that the Gauss-Newton methods need.

The graph is pictured with the loss at the top and the parameters at the bottom. So the nodes
"beneath" or "below" a node are those from which it is computed.

Two words have more than one sense:

- In the modules on the loss, a *weight* is the loss's gradient in a node's output. In those on the
  model's layers, it is a tensor that is computed from the parameters alone.
- A *row* of the loss is a sample, a row of J is a residual, and a row of a site is one use of its
  weight, such as on one sample or at one pixel.

- Basic tools: `nodes`, `dependence`, `pullback`.
- The loss: `terms` defines what is wanted, and `loss_reader` finds it, with `loss_cut`,
  `cut_rules`, `row_operations`, `squares`, `sameness`, `likelihoods`, `row_curvature`,
  `shared_curvature`, `zero_weights` and `refusal`. `residual_reader` and `sample_rows` work on the
  result.
- The model's layers: `sites` and `site_search` (the operations at which a weight meets the data),
  `owners` (which residuals depend on each row there), `layers`, `unfused` and `recurrent`.
"""
