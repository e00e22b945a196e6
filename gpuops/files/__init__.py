"""Image files: their formats, and jobs that run a pipeline over many of them."""
