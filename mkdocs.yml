site_name: lsq_xp
site_dir: build/manual
exclude_docs: "*.py"
nav:
  - Start:
      - index.md
      - coming-from.md
  - Gallery:
      - gallery/index.md
      - gallery/trend-map.md
      - gallery/gap-filling.md
      - gallery/spectra.md
      - gallery/spots.md
      - gallery/dose-response.md
      - gallery/unmixing.md
      - gallery/gradient.md
  - Fitting:
      - fitting.md
      - results.md
      - regression.md
      - splines.md
      - surfaces.md
      - penalties.md
      - constraints.md
      - robust.md
      - kernels.md
      - nonlinear.md
      - models.md
      - periods.md
      - matrices.md
      - fourier.md
  - Your data:
      - data.md
      - xarray.md
      - dask.md
      - backends.md
      - gpu.md
  - Details:
      - limits.md
      - methods.md
      - coverage.md
      - performance.md
      - stored.md
      - contributing.md
  - Reference:
      - reference/linear.md
      - reference/bases.md
      - reference/nonlinear.md
      - reference/results.md
      - reference/matrices.md
      - reference/xarray.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            extensions: [docs/reference/parameters.py]
            filters: ["!^_", "^__(call|getitem)__$"]
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
