"""Measures Pointsman from outside its processes: `make bench`."""
