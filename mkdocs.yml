site_name: jaxcd
site_dir: build/site
use_directory_urls: false
strict: true
validation: { anchors: warn, omitted_files: warn, unrecognized_links: warn }
not_in_nav: examples/*
exclude_docs: "*.py"
hooks: [docs/hooks.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [site.css]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - l2m4m:LaTeX2MathMLExtension
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            heading_level: 2
            extensions: [docs/doctests.py]
            docstring_options: { warn_missing_types: false }
nav:
  - Getting started: [Overview: index.md, gallery.md, migrating.md, speed.md]
  - Solving: [problems.md, statuses.md, differentiation.md, devices.md, training.md, stochastic.md]
  - Rates: [methods.md, rates.md, tuning.md]
  - Reference: [api.md, reference.md, limits.md, changelog.md]
  - Working on jaxcd: [architecture.md, native.md]
