site_name: jaxmm
theme:
  name: readthedocs
  highlightjs: true
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
nav:
  - index.md
  - Guides:
      - guides/matrices.md
      - guides/large-plants.md
      - guides/simulator.md
      - guides/black-box.md
      - guides/measurement.md
      - guides/frequency.md
      - guides/parametric.md
      - guides/nonlinear.md
      - guides/objectives.md
      - guides/control.md
      - guides/plots.md
      - guides/points.md
      - guides/noise.md
      - guides/transforms.md
      - guides/gradients.md
      - guides/estimator.md
      - guides/method.md
  - Reference:
      - glossary.md
      - command-line.md
      - api.md
      - formats.md
      - tables.md
      - limits.md
      - accuracy.md
      - performance.md
      - paper.md
  - Development:
      - architecture.md
      - algorithms.md
      - contributing.md
