"""Internal: from vertex weights to data."""
