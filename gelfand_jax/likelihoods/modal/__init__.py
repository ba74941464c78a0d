"""Internal: fitting modes."""
