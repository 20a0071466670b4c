"""One scenario's passes forwards and backwards in time, and their accuracy."""
