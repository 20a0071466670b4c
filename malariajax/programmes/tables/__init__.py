"""The tables that a programme reads and writes. docs/programmes.md describes them."""
