"""What a user states: the problem, its grid, its signals and its quantities."""
