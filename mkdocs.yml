site_name: gee-jax
theme: readthedocs
strict: true
use_directory_urls: false
nav:
  - index.md
  - tutorial.md
  - models.md
  - trials.md
  - questions.md
  - tests.md
  - screening.md
  - saving.md
  - which-correction.md
  - corrections.md
  - equations.md
  - steps.md
  - porting.md
  - blocks.md
  - regressions.md
  - recipes.md
  - what-works.md
  - simulations.md
  - planning.md
  - run-folders.md
  - command-line.md
  - data.md
  - coming-from.md
  - published.md
  - performance.md
  - api.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            filters: ["!^_", "!^(blocks|expose|separable|resolved|among|beside|with_steps|advised_covariance|inputs|summed)$"]
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
