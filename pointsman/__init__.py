"""A EULYNX point controller made of supervised actors."""
