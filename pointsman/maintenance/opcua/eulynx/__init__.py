"""Points of Baseline 4 in the types of EULYNX's generic nodeset, which the user supplies."""
