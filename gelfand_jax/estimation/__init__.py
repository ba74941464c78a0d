"""Internal: the pure core of every fit. It descends to the nearest minimum and gives its error
bars, alike in a plain call and under `jit`, `vmap` and `grad`. It chooses nothing by trial."""
