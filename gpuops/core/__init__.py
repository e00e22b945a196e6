"""Axes, windows, borders, dtypes and errors. Nothing here knows a backend."""
