"""The estimators: which filters, which instruments, which weights."""
