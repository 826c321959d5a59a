site_name: lsq_xp
site_dir: build/manual
nav:
  - Start: index.md
  - Guides:
      - data.md
      - fitting.md
      - robust.md
      - nonlinear.md
      - models.md
      - fourier.md
      - labelled.md
  - backends.md
  - performance.md
  - reference.md
  - contributing.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            show_root_heading: true
            show_source: false
