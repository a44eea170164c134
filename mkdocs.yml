# python3 scripts/bootstrap.py docs
site_name: spf
use_directory_urls: false  # so that it opens from a folder
theme: {name: readthedocs, highlightjs: false}
hooks: [scripts/site_hooks.py]
validation: {anchors: warn, omitted_files: warn}
strict: true
nav:
  - Start: index.md
  - Using it:
      - your-own-problem.md
      - models.md
      - tables.md
      - choosing-a-filter.md
      - smoothing.md
      - fitting.md
      - orbits.md
  - Studies:
      - configuration.md
      - notebooks.md
      - verdict.md
      - reading-the-report.md
      - clusters.md
      - results-format.md
  - Methods and figures:
      - method.md
      - spfx.md
      - benchmarks.md
      - paper.md
      - speed.md
  - Look-up:
      - reference.md
      - glossary.md
      - changelog.md
      - contributing.md
