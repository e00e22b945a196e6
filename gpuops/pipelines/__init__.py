"""Steps in a row, planned and run over arrays of any size. Nothing here knows a file."""
