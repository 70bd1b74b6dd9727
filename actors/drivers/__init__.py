"""Drivers connect a machine actor to its motor and contacts."""
