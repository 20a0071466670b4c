"""Reading users' files, and storing results. Each folder is a stage."""
