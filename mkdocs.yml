site_name: lagjax
site_description: A Lagrangean solver with certified bounds and checkable proofs
strict: true

theme:
  name: material
  font: false  # the usual ones come from the network
  icon:
    logo: material/graph-outline
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

extra:
  generator: false
  polyfills: [site/iframe-worker.js]
extra_css: [site/manual.css]

nav:
  - Overview: index.md
  - Use it:
      - Tutorial: tutorial.md
      - Cables and wind farms: cables.md
      - Maps: maps.md
      - Your files: formats.md
      - Choosing a method: choosing.md
      - Python: api.md
      - Integer programs: programs.md
      - Your own problem: models.md
      - Many costs: scenarios.md
      - Inside JAX: jax.md
      - Training through the solver: optimum.md
      - Step rules: rules.md
      - Sweeps: sweeps.md
      - For a paper: paper.md
      - Long searches: searches.md
      - Campaigns: campaigns.md
      - Limits: limits.md
      - Extending: extending.md
  - Trust it:
      - Certificates: certificates.md
      - Methods: methods.md
      - Records: records.md
      - Benchmarks: benchmarks.md
  - Look it up:
      - API reference: reference.md
      - Instances: instances.md
      - Results: results.md
      - Bibliography: bibliography.md
      - The code: contributing.md

exclude_docs: |
  site/*.py
  __pycache__/

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

hooks: [docs/site/formulas.py]

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              warnings: false  # several arguments may share a line
            docstring_section_style: list
            extensions: [docs/site/docstrings.py]
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_heading: true
            show_source: false
