"""Internal: the methods that compute mu directly, with no descent."""
