"""The node: the pure supervision of its actors, and the threads and sockets around that."""
