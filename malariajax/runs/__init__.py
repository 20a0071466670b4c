"""Streaming any task chunk by chunk: into memory or a store, here or on a cluster.

A *task* is work on numbered scenarios, and a *chunk* is those that are computed at one time. A
*store* is a Zarr folder of results, from which a run can be resumed.
"""
