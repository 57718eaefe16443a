"""The field, simulated: truth from independent solvers, noise, scenarios and publishing. Used through `rtse simulate`."""
