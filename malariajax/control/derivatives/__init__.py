"""How an optimum changes with its inputs: the envelope and implicit-function rules."""
