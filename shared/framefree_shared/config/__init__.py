"""What a node's folder holds, and how it is read.

- node.toml is the site's own file. `node` has a model of it for each role, so that a key without
  effect is refused. Its tables are in `bench`, `broker` and `health`.
- links.toml lists the node's links, and is written by the network's authority. A node with one
  plain link needs none (`links`).
- signing.key signs the node's messages, and trust/ holds its peers' public keys (`credentials`).
- tls.key, tls.crt and ca.crt admit it to the network's own broker (`certificates`). At an
  institution's broker, it may use a password instead.

Each TOML file has a `format` number, and is checked strictly against its model (`toml`). Every
fault is an InputError that names the file, the key and the cure. Users keep these files, so a new
key needs a default, and no key changes its name.
"""
