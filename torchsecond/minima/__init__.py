"""`minimize`: a function and a start, for one problem or for a batch."""
