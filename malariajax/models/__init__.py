"""The malaria models and their presets. Importing them does not import JAX."""
