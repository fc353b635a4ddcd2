"""What a node's folder holds: the schema of node.toml, its links, its keys and certificates."""
