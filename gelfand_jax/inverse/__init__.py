"""Internal: the ways in. `Problem`, the three fits, and `reconstruct`."""
