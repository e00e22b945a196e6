"""Pipelines, and running them over arrays and files of any size."""
