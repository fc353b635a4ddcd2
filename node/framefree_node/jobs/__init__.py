"""The jobs that both the commands and the Python API call."""
