"""Which sweeps are run: the starts, the stages, and the loop that ends each."""
