"""What is said and shown of any result that has rounds by site and month.

In these files, `good` is such a result with only the sites that converged.
"""
