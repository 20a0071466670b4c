"""Learning about a model from data and from its equations."""
