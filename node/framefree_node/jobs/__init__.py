"""The jobs that both the commands and the Python API call, one to a module.

A job takes checked groups of options, and gives results by return or through callbacks. It prints
nothing, and raises a `FramefreeError` for whatever a user can mend.
"""
