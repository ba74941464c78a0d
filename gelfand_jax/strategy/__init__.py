"""Internal: every choice that a fit makes by trial. Begin with `search`."""
