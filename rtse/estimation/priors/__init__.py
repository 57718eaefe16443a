"""What is expected before any reading: of loads and DER, of the model's parameters, and of its controls."""
