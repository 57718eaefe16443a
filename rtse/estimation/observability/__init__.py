"""What readings can show, and what they lack."""
