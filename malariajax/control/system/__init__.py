"""The equations, traced once and parted from the numbers."""
