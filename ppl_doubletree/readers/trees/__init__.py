"""Trees from tables, from Newick text and from clustering."""
