"""Internal: the engine under every fit. It knows no labels and no kind of data."""
