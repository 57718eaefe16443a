"""The measurement model, weighted least squares and bad-data analysis."""
