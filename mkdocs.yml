site_name: jaxfsn
site_description: Stochastic Newton optimization with Bayesian filtering, in JAX
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/typeset.py]
validation:
  omitted_files: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]

nav:
  - index.md
  - tutorial.md
  - choosing.md
  - gallery.md
  - ecosystem.md
  - expectations.md
  - numpyro.md
  - recipes.md
  - fitting.md
  - least_squares.md
  - sweeps.md
  - research.md
  - glm.md
  - scaling.md
  - Methods:
      - method.md
      - methods/paper.md
      - methods/tracking.md
      - methods/kronecker.md
      - methods/exact.md
      - methods/expectations.md
      - methods/internals.md
  - Benchmarks:
      - benchmarks.md
      - benchmarks/optimizers.md
      - benchmarks/expectations.md
      - benchmarks/networks.md
      - benchmarks/fits.md
      - benchmarks/tables.md
      - benchmarks/sweeps.md
      - benchmarks/paper.md
      - benchmarks/scale.md
  - faq.md
  - upgrading.md
  - Reference:
      - reference/optimizers.md
      - reference/fits.md
      - reference/glm.md
      - reference/paper.md
      - reference/state.md
  - contributing.md

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            members_order: source
            separate_signature: true
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false}
