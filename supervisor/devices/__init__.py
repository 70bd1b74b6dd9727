"""A node's outputs, its machines, and the owners of their devices."""
