"""Many machines into one position; restarts, configuration and the node. Internal."""
