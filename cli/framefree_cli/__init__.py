"""The `framefree` command, which parses options, calls a job of `framefree_node`, and prints.

`main.py` turns errors and signals into exit statuses. `app.py` lists the commands, and imports only
the one that is run. A command is a function. Where a parameter's type is a group of options,
`flags.py` puts that group's flags in its place, and hands the command the checked group.

Results go to standard output through `output.py` and `view.py`. The log and the status line go to
standard error. Messages from below name Python's keywords, which `as_flags` respells on the way.
"""
