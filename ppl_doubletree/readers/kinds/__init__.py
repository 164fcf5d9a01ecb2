"""What each column holds: as flags, a codebook or a form say, or as its values suggest."""
