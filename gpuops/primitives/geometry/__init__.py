"""Primitives on places, distances and outlines."""
