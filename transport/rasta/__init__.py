"""RaSTA over UDP. Everything but `udp.py` is pure."""
