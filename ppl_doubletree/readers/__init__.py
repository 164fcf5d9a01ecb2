"""Files and frames to Deaths and Trees, and the data sets."""
