"""Reading tables and climate, and writing results."""
