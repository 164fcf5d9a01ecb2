"""The method "gibbs": a Pólya-Gamma Gibbs sampler, with one module for each conditional."""
