site_name: pymc_matss
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warnings: false }
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_signature_annotations: false
            merge_init_into_class: true
            heading_level: 3
markdown_extensions: [tables, fenced_code]
nav:
  - Tutorial: index.md
  - Writing your own block: blocks.md
  - Studies:
      - From priors to predictive checks: study_rates.md
      - A seasonal forecast, added up: study_tourism.md
      - A nowcast and its news: study_nowcast.md
  - Known matrices: system.md
  - Model families: families.md
  - Each series' own dynamics: own_states.md
  - Volatility and heavy tails: volatility.md
  - The factor model: factor_model.md
  - A model with no choice to make: auto_model.md
  - Panels: panels.md
  - Missing and mixed-frequency data: missing_data.md
  - Checking and comparing: checking.md
  - Forecasting: forecasting.md
  - Saving and many fits: many_fits.md
  - Backtests and totals: backtests.md
  - Mathematics: mathematics.md
  - Performance: performance.md
  - Limits: limits.md
  - From statsmodels or pymc-extras: coming_from.md
  - Glossary: glossary.md
  - API: api.md
  - Architecture: architecture.md
