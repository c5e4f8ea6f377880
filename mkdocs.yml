site_name: paneldyn
# llms.txt needs a base for its links. This is where `mkdocs serve` shows the manual.
site_url: http://localhost:8000/
site_description: Dynamic panel econometrics for Python
strict: true

nav:
  - Guide:
      - Which estimator?: index.md
      - guide/first-paper.md
      - guide/gmm.md
      - guide/double-filters.md
      - guide/forward-system.md
      - guide/factor-models.md
      - guide/granger-var.md
      - guide/least-squares.md
      - guide/responses.md
      - guide/long-panels.md
  - "Reference: all models":
      - formulas.md
      - data.md
      - samples.md
      - results.md
      - after-the-fit.md
      - tables-and-plots.md
      - xtabond2-and-plm.md
      - dask.md
      - limits.md
      - api.md
  - "Reference: IV and GMM":
      - gmm.md
      - double-filters.md
      - forward-system.md
      - weak-instruments.md
      - nonlinear-gmm.md
      - factor-models.md
      - granger-var.md
  - "Reference: least squares":
      - least-squares.md
      - bias-corrections.md
      - thresholds.md
      - local-projections.md
      - event-studies.md
  - "Reference: long panels":
      - unit-roots.md
      - mean-group.md
      - long-panels.md
      - cointegrating-regressions.md
  - Evidence:
      - trust.md
      - monte-carlo.md
      - replication.md
      - performance.md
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

extra_css:
  - manual.css

extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js

hooks:
  - scripts/manual_hooks.py

plugins:
  - search
  - markdown-exec
  - llmstxt:
      sections:
        Guide: [index.md, "guide/*.md"]
        Reference: ["[!gi]*.md", gmm.md, granger-var.md]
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
