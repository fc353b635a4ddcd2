"""The embedded broker, and the keys, certificates and configuration for Mosquitto."""
