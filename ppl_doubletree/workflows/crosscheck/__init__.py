"""The approximate methods beside an exact sampler."""
