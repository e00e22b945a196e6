"""Primitives on windows and along lines."""
