"""Fits to frequency responses."""
