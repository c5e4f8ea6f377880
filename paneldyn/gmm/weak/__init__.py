"""Tests and confidence sets that keep their size when the instruments are weak."""
