"""Load flow, and the controls of regulators, capacitors and DER."""
