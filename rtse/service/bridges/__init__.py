"""From the protocols of the field to frames on MQTT."""
