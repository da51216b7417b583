"""One loop over many small problems, each of which has a row in every tensor."""
