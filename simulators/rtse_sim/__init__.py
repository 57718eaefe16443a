"""The field, simulated: truth from independent solvers, noise, scenarios and frames. Not a public API."""
