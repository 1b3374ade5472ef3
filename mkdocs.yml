site_name: einop
site_description: Singular triplets of tensors under the Einstein product
theme: readthedocs
nav:
  - index.md
  - operators.md
  - solver.md
  - solvers.md
  - svds.md
  - scale.md
  - applications.md
  - cli.md
  - format.md
  - performance.md
  - paper.md
  - alternatives.md
  - api.md
  - architecture.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
