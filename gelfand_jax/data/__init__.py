"""Internal: the kinds of measured data, and what they have in common."""
