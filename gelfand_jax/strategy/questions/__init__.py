"""The questions that model selection asks of each kind of data, and the alternatives it tries."""
