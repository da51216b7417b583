"""A closure and its parameter groups, seen as f(x) and g(x) on one flat vector."""
