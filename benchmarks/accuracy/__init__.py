"""The accuracy study: seeded Monte Carlo against independent load flows. The tests run each part briefly."""
