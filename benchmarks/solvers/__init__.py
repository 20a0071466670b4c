"""The solvers compared. Each is a function from a `Case` to its schedules."""
