"""The measurement model: from points and their readings to weighted rows and exact constraints."""
