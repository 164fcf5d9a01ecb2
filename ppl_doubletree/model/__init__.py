"""The model: its tensors and priors, the Pyro program, its marginalised form and its guides."""
