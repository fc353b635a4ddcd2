"""The files that framefree reads, and the records that it writes.

`tables/` reads count tables and `tags/` time tags. `records.py` keeps runs' records on the disk and
verifies them, and `npy.py` reads NumPy's arrays. Any of these files may be damaged or hostile, so
each reader keeps to `limits.py`, runs no code from the file, and reports a fault as an `InputError`
that names the file, the cause and the cure.
"""
