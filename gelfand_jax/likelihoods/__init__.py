"""Internal: one likelihood for each kind of data, with its prediction, its Jacobian and its
continuation schedules."""
