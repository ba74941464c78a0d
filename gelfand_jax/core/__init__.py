"""Internal: JAX tools that know nothing of graphs."""
