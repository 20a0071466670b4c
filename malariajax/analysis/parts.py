"""What `analyze` can find beside R0. Free of JAX, so that a wrong name is caught at once."""

OUTCOMES = ("r0", "prevalence", "cost")
GLOBAL = tuple(f"{outcome}-{way}" for way in ("sobol", "prcc") for outcome in OUTCOMES)
PARTS = (
    "equilibria",
    "bifurcation",
    "elimination",
    "threshold",
    *(f"{outcome}-indices" for outcome in OUTCOMES),
    *GLOBAL,
)
