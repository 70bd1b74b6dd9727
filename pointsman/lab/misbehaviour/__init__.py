"""Makes simulated points misbehave, by wrapping their links from outside."""
