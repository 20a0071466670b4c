"""What a programme can deliver. `base` has the class, and each other file one intervention."""
