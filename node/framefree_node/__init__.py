"""A running node, which joins the roles, the benches and the broker's connection.

This is the only package that sees Alice, Bob, the source and the monitor together. A caller fills
in the groups of `options.py`, and hands them to a function in `jobs/`. The job opens a folder with
`folder.py`: it reads the configuration, takes the folder's lock, connects, and opens the bench.

`known_links.py` holds what a node has stored of its links. `service/` is the monitor, which keeps
making the check of `jobs/check.py`. `provisioning.py` writes new folders, and `paper/` reproduces
the paper, mostly through the quick runs of `rehearsal.py`.
"""
