"""What is said and shown of any result that has rounds by site and month.

A *round* is one delivery of an intervention. In these files, `good` is such a result with only the
sites that converged.
"""
