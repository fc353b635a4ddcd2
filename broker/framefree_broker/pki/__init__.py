"""A network's certificate authority, and the files by which nodes enrol with it."""
