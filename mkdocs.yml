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
  - Start here:
      - Overview: index.md
      - The idea, in one example: relaxation.md
      - Tutorial: tutorial.md
  - How to:
      - Batches and many costs: batches.md
      - Sweeps: sweeps.md
      - Integer programs: programs.md
      - Your own problem: models.md
      - Cables and wind farms: cables.md
      - Maps: maps.md
      - Proofs and long searches: searches.md
      - Campaigns and clusters: campaigns.md
      - Inside JAX: jax.md
      - Extending: extending.md
  - Reference:
      - Choosing a method: choosing.md
      - Step rules: rules.md
      - Python: api.md
      - Your files: formats.md
      - Benchmark instances: instances.md
      - Results: results.md
      - Limits and failures: limits.md
      - Glossary: glossary.md
      - Bibliography: bibliography.md
  - How it works:
      - Methods: methods.md
      - Certificates: certificates.md
      - Benchmarks: benchmarks.md
      - Records: records.md
      - A map of the code: contributing.md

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
  - md_in_html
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
