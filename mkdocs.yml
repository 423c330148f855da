site_name: jaxpgd
site_description: Differentiable projected and proximal solvers for JAX

theme:
  name: material
  features: [content.code.copy, navigation.sections]

nav:
  - index.md
  - Problems:
      - problems.md
      - operators.md
      - polyhedra.md
      - several-terms.md
      - cvxpy.md
  - Solving:
      - methods.md
      - statuses.md
      - derivatives.md
      - layers.md
      - batches.md
  - Background:
      - guarantees.md
      - performance.md
      - migrating.md
      - extending.md
      - architecture.md
  - api.md

exclude_docs: |
  reference.py
  __pycache__/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/reference.py]
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            filters: ["!^_"]
            heading_level: 3
            show_bases: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences

extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.min.js
