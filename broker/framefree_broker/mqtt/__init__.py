"""The MQTT brokers: Mosquitto, and the one that is `embedded` in the demo.

`mosquitto` writes a broker's configuration, bridges and access list from the network's routes.
It also runs the broker, and restarts it when new keys are installed.
"""
