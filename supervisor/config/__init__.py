"""The station file: what it means, how it is read, and its checksums."""
