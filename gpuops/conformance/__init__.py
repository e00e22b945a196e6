"""Checks that every backend gives the answers of the portable definitions on NumPy."""
