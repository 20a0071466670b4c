"""Transformations from one problem to another: with other costs, or with constraints."""
