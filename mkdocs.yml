site_name: einop
site_description: Linear algebra on operators that are too large to form
theme: readthedocs
nav:
  - index.md
  - calls.md
  - Tutorials:
      - tutorials/heat.md
      - tutorials/gaussian-process.md
      - tutorials/deblur.md
      - tutorials/membrane.md
      - tutorials/curvature.md
      - tutorials/sea-temperature.md
      - tutorials/video-compression.md
      - tutorials/larger-than-memory.md
  - Guides:
      - guides/functions.md
      - guides/sparse-functions.md
      - guides/data.md
      - guides/combining.md
      - guides/svd.md
      - guides/eigenpairs.md
      - guides/solving.md
      - guides/least-squares.md
      - guides/norms.md
      - guides/matrix-functions.md
      - guides/accuracy.md
      - guides/svds.md
      - guides/pca.md
      - guides/compression.md
      - guides/faces.md
      - guides/large-data.md
      - guides/memory.md
      - cli.md
      - alternatives.md
  - Reference:
      - api.md
      - methods.md
      - files.md
      - format.md
      - performance.md
      - paper.md
      - architecture.md
      - changelog.md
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
