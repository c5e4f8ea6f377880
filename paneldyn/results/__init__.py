"""Result classes, summaries, comparison tables and plots."""
