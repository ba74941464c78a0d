"""Internal: fitting waves."""
