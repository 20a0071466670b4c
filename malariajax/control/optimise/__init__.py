"""Finding the optimal schedule, as a nest of loops.

From the outside in: `choice` picks the method, `attempts` restarts it, `smoothing` rounds off any
kinks, `augmented_lagrangian` enforces any constraints, and `driver` iterates one of the `methods`.
"""
