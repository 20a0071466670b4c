"""What there is to say about a result. `kinds` has one record for each kind of result.

A result is an xarray dataset with an axis of scenarios. Three views of it recur here:

- `brief`: its variables that have no axis of time, in memory; of very many scenarios, a sample.
- `converged`: the scenarios of `brief` that converged, which are all that findings count.
- `shown`: the scenarios that a page lists, with all their variables.
"""
