"""From one problem to another: other costs, and constraints."""
