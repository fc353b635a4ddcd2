"""Clicks, their packing and their coincidences. Pure; times are integer picoseconds."""
