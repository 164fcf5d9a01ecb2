"""The edges of a tree, from a table of edges, of nested groups or of covariates."""
