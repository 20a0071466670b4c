"""A result as one self-contained HTML page, and its plan as a table."""
