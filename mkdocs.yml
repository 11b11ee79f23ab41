site_name: torchlat
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_source: false
            show_root_toc_entry: false
            show_if_no_docstring: false
            merge_init_into_class: true
nav:
  - index.md
  - How to:
      - first-run.md
      - which-method.md
      - unfreeze.md
      - susceptibility.md
      - thermal.md
      - analyze.md
      - colours.md
      - fermions.md
      - cluster.md
      - split.md
      - gpu.md
      - own-code.md
  - Manual:
      - concepts.md
      - errors.md
      - recipes.md
      - runs.md
      - topology.md
      - boundaries.md
      - defects.md
      - local-bias.md
      - bias.md
      - flows.md
      - files.md
      - api.md
      - reference.md
  - Results:
      - su3.md
      - u1.md
      - performance.md
  - architecture.md
