"""One module per group of comparisons. Each has a `run(settings)` that yields rows."""
