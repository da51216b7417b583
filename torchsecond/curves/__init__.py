"""`curve_fit`: one curve, or a batch in which each fit is a problem of its own."""
