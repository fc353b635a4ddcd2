"""A link's health figures, with 95% intervals. They never bear on the verdict.

`fit` estimates the correlation matrix from counts along any axes, and bounds what the devices can
add to it. Each of the `figures`, such as the error rate, is a function of a norm of that matrix,
whose interval comes from `norms`. `rates` gives the figures that come from clicks and clocks.
"""
