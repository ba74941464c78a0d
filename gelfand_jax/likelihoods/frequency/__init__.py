"""Model updating from measured frequency response functions (FRFs)."""
