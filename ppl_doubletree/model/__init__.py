"""The model: its tensors and priors, the Pyro program and its marginal form."""
