"""Streaming any task chunk by chunk: into memory or a store, here or on a cluster."""
