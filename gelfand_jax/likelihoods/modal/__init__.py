"""Model updating from measured modes: their eigenvalues, and their shapes at the sensors."""
