"""Learns each point machine's normal throw, and says when its throws have changed."""
