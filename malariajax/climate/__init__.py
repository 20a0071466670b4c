"""Temperature and rain as functions of time."""
