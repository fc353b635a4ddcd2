"""A network's description, and the Docker Compose file that runs it.

`sites` checks sites.toml, and derives the nodes, their brokers and the routes between them.
`compose` writes a service for each, if all the benches are simulated.
"""
