"""Primitives that sum up images and their labels."""
