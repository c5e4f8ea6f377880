"""Long panels whose coefficients differ between entities: mean groups, pooled ones and CCE."""
