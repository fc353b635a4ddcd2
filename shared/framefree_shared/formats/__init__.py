"""Readers and writers of data files: count tables, time tags and records."""
