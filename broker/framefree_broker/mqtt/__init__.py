"""The MQTT brokers: Mosquitto, and the one that is embedded in the demo."""
