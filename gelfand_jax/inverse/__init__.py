"""Internal: from data to vertex weights."""
