"""A link's health figures, with intervals. They never bear on the verdict."""
