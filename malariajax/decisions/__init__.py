"""Which strategy, on what budget, in which district, under an uncertain climate."""
