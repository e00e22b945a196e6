"""The public operators, one module for each family."""
