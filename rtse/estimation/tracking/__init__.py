"""The tracking estimator: estimates from readings of many ages, with what earlier windows have shown."""
