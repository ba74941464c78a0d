"""Internal: the known network."""
