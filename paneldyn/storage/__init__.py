"""Saved results: a versioned record of plain values, and its migrations."""
