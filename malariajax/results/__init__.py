"""What there is to say about a result. `kinds` has one record for each kind of result."""
