"""The layout that every stored result shares, and a solution or simulation in that layout."""
