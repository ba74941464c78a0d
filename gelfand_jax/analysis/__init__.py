"""Internal: studies of what the data determine."""
