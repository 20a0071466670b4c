"""A result in words, tables and figures, for the terminal and for one self-contained page."""
