site_name: paneldyn
site_description: Dynamic panel econometrics for Python
strict: true

nav:
  - Which estimator?: index.md
  - trust.md
  - Using it:
      - formulas.md
      - data.md
      - samples.md
      - results.md
      - after-the-fit.md
      - tables-and-plots.md
      - xtabond2-and-plm.md
      - dask.md
  - Least squares:
      - least-squares.md
      - bias-corrections.md
      - thresholds.md
      - local-projections.md
      - event-studies.md
  - IV and GMM:
      - gmm.md
      - double-filters.md
      - forward-system.md
      - weak-instruments.md
      - nonlinear-gmm.md
      - factor-models.md
      - granger-var.md
  - Long panels:
      - unit-roots.md
      - mean-group.md
      - long-panels.md
      - cointegrating-regressions.md
  - Evidence:
      - monte-carlo.md
      - replication.md
      - performance.md
      - limits.md
  - api.md
  - architecture.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true, toc_depth: 3 }

extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js

hooks:
  - scripts/manual_hooks.py

plugins:
  - search
  - markdown-exec
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # Subclasses describe shared parameters by pointing at their base.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
