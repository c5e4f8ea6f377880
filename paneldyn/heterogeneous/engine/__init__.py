"""The array mathematics of panels in which each entity has a regression of its own."""
