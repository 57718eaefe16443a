"""MATPOWER cases, read without executing them."""
