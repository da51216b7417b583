"""One file per optimizer: its direction rule and its choice of parts."""
