"""What a programme can deliver. `base` has the class, and `built_in` lists those that we ship."""
