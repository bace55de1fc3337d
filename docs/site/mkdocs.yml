# The manual as a site. scripts/manual builds it; for search and live reloading, run
#     mkdocs serve --config-file docs/site/mkdocs.yml
site_name: blocknorm
site_description: Block normal equations and elimination plans for least squares in geodesy
docs_dir: ..
site_dir: ../../build/manual
use_directory_urls: false  # so that the pages open as plain files
exclude_docs: |
  /site/*
  !/site/style.css
hooks: [formulas.py, reference.py]
extra_css: [site/style.css]

nav:
  - Overview: index.md
  - Guide:
      - tutorial.md
      - plans.md
      - comparing.md
      - using.md
      - combining.md
      - scaling.md
      - networks.md
      - frames.md
      - orbits.md
      - integers.md
      - arguments.md
      - formats.md
      - command-line.md
  - Background:
      - method.md
      - performance.md
      - glossary.md
      - real-data.md
      - release-notes.md
  - API reference:
      - All public names: api.md
      # reference.py makes one page from each section of api.md.
      - reference/describing-a-problem.md
      - reference/solving.md
      - reference/combining.md
      - reference/networks.md
      - reference/integers.md
      - reference/frames.md
      - reference/files.md
      - reference/streams-and-many-arcs.md
      - reference/orbits.md
      - reference/errors.md
  - For contributors:
      - contributing.md
      - architecture.md
      - engine.md
      - file-layouts.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from the network
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    primary: blue grey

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
          paths: [../..]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_", "^__getitem__$"]
            line_length: 80
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
