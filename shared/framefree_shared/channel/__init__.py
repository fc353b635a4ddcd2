"""Carries signed messages between nodes, over MQTT or in memory."""
