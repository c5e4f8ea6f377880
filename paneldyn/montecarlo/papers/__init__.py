"""The papers' printed tables, and how each of their columns is estimated."""
