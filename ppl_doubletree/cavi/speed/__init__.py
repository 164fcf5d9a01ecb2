"""What makes sweeps faster or fewer, and leaves their fixed points as they are."""
