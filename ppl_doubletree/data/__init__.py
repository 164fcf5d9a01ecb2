"""Trees, deaths, their readers, data sets and the simulator."""
