"""The test interlocking: the other end of SCI-P."""
