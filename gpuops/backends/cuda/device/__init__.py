"""What every launcher needs of a CUDA device: launches, their arguments, memory and streams."""
