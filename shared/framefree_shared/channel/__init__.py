"""Moving signed messages: over MQTT, or in memory."""
