"""Bytes on wires: the bus, the SCI-P codec and the links. Internal."""
