site_name: mlcsim
site_description: A simulator and verification harness for the multileaf collimator of a linac
# Pages are plain files, so the built site also opens from a folder, search included.
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

hooks: [docs/site_hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            # The docstrings describe several parameters on one line, and leave types to the signature.
            docstring_options: { warnings: false }
            docstring_section_style: list
            filters: ["!^_", "!^model_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false

nav:
  - index.md
  - tutorial.md
  - Guides:
      - transfer.md
      - machines.md
      - logs.md
      - portal.md
      - direct-methods.md
      - dose.md
      - studies.md
      - scenarios.md
      - extending.md
      - checking.md
  - How it works:
      - metrics.md
      - report.md
      - machine-model.md
      - methods.md
      - complexity.md
      - benchmarks.md
      - architecture.md
  - Reference:
      - commands.md
      - python-api.md
      - formats.md
      - plans.md
      - glossary.md
      - upgrading.md
