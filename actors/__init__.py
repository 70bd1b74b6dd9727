"""The point machine, SCI and EST actors, their messages and state machines. Internal."""
