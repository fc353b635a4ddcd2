"""A running node, which joins the roles, the benches and the broker's connection.

This is the only package that sees Alice, Bob, the source and the monitor together. A caller fills
in the groups of `options.py`, and hands them to a function in `jobs/`. The job opens a folder with
`folder.py`: it reads the configuration, takes the folder's lock, connects, and opens the bench.

`service/` is the monitor that keeps doing this. It shares `link_check.py`, `link_memory.py` and
`monitored_links.py` with the job of a single check. `provisioning.py` writes new folders, and
`paper/` reproduces the paper, mostly through the quick runs of `rehearsal.py`.
"""
