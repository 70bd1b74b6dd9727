"""Panel, OPC UA and journal: a process of its own, which only listens to the nodes."""
