"""The processes that generate simulated panels."""
