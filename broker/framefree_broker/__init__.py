"""What joins the nodes of a network: its description, its keys and its MQTT brokers.

One file, sites.toml, describes the sites, links and brokers. `deploy` derives from it every node,
and every topic with who may write and read it. `pki` is the network's certificate authority, which
turns that into a bundle of public files for each node. `mqtt` configures and runs the brokers.

A broker is trusted only to deliver. Its access list keeps links apart, but it cannot forge a
result, since every message is signed from end to end.
"""
