"""Runs the `framefree` command as `python -m framefree_cli`."""

from framefree_cli.main import main

if __name__ == "__main__":  # worker processes import this module too
    main()
