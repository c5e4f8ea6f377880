"""GMM by numerical search: Ahn and Schmidt's moments, and continuous updating."""
