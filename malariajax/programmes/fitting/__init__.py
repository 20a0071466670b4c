"""Fitting the model to what is known of each site."""
