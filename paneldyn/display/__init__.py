"""Tables as text, HTML, LaTeX and CSV, the summary of a fit, and access to matplotlib."""
