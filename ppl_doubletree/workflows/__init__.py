"""What users start: fit, predict, simulate, evaluate and crosscheck."""
