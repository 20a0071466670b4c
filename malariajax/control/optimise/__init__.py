"""The loop that drives every method, its starts, and the loop around it for constraints."""
