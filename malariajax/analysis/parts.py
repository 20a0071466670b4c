"""What `analyze` can find beside R0. Free of JAX, so that a wrong name is caught at once."""

OUTCOMES = ("r0", "prevalence", "cost")
"""The results whose sensitivity can be measured."""

LOCAL = tuple(f"{outcome}-indices" for outcome in OUTCOMES)
"""The local sensitivity analyses, which differentiate at the present values."""

GLOBAL = (
    *(f"{outcome}-sobol" for outcome in OUTCOMES),
    *(f"{outcome}-prcc" for outcome in OUTCOMES),
)
"""The global analyses, which sample ranges of values: Sobol indices, partial rank correlations."""

PARTS = ("equilibria", "bifurcation", "elimination", "threshold", *LOCAL, *GLOBAL)
