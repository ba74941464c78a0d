"""Internal: tests of a minimum, hypotheses of what is wrong with it, and the verdict."""
