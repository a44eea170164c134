# python3 scripts/bootstrap.py docs
site_name: spf
use_directory_urls: false # so that it opens from a folder
strict: true
validation: {anchors: warn, omitted_files: warn}
hooks: [scripts/site_hooks.py]

theme:
  name: material
  font: false # the site loads nothing from the network
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: null
            heading_level: 3
            inherited_members: true
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start: index.md
  - Tutorial: tutorial.md
  - How to:
      - how-to/models.md
      - how-to/choosing-a-filter.md
      - how-to/studies.md
      - how-to/sizing.md
      - how-to/reports.md
      - how-to/tables.md
      - how-to/smoothing.md
      - how-to/navigation.md
      - how-to/tracking.md
      - how-to/fitting.md
      - how-to/orbits.md
      - how-to/own-filter.md
      - how-to/clusters.md
  - Methods:
      - methods/filters.md
      - methods/scout-filter.md
      - methods/spfx.md
      - methods/smoothing.md
      - methods/fitting.md
      - methods/verdict.md
      - methods/baselines.md
      - methods/orbits.md
      - methods/computation.md
  - Results:
      - results/benchmarks.md
      - results/paper.md
      - results/speed.md
  - Reference:
      - reference/api.md
      - reference/configuration.md
      - reference/tables.md
      - reference/orbits.md
      - reference/report.md
      - reference/results-format.md
      - reference/glossary.md
  - changelog.md
  - contributing.md
