"""The public operators, one module per family."""
