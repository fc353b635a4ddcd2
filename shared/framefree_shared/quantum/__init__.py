"""Axes, frames, states and the Born rule. Pure NumPy."""
