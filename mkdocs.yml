site_name: causaldose
use_directory_urls: false # so that links work in a site that is opened from disk
extra_css: [style.css]
theme:
  name: material
  font: false
  features: [content.code.copy]
nav:
  - Home: index.md
  - Analyze my data:
      - tutorial.md
      - gallery.md
      - questions.md
      - other-packages.md
      - Describe the data:
          - files.md
          - designs.md
          - panels.md
          - time-to-event.md
      - Get answers:
          - tests.md
          - bands.md
          - regression.md
          - dose-groups.md
          - dose-answers.md
          - shifts.md
          - slope.md
          - additive.md
          - sensitivity.md
          - subgroups.md
      - Check and publish:
          - diagnostics.md
          - learners.md
          - publishing.md
  - Add a method:
      - method.md
      - plugins.md
      - interfaces.md
      - own-columns.md
      - studies.md
      - comparison.md
  - Evidence:
      - guarantees.md
      - calibration.md
      - agreement.md
      - performance.md
  - Reference:
      - glossary.md
      - command-line.md
      - api.md
      - upgrading.md
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.superfences
hooks:
  - docs/listings.py
  - docs/components.py
  - docs/flags.py
exclude_docs: |
  components.py
  listings.py
  flags.py
  outputs.py
  parameters.py
  __pycache__/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/parameters.py]
            separate_signature: true
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            filters: ["!^_"]
