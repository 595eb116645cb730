site_name: gr-sparls
site_description: Sparse, self-tuning adaptive filters for GNU Radio
site_dir: build/site
strict: true
use_directory_urls: false  # so that the site opens from a folder, with no server
hooks: [scripts/site_hooks.py]
watch: [README.md, CONTRIBUTING.md, python]

# Paths are from the top of the repository: the hook lays the site out in the same way.
nav:
  - Home: README.md
  - docs/install.md
  - docs/tutorial.md
  - How to:
      - docs/sounding.md
      - docs/recordings.md
      - docs/cancellation.md
      - docs/equalizer.md
      - docs/study.md
      - docs/new-filter.md
  - Reference:
      - docs/blocks.md
      - docs/filters.md
      - docs/formats.md
      - docs/api.md
  - Background:
      - docs/theory.md
      - docs/results.md
      - docs/architecture.md
  - CONTRIBUTING.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # nothing is fetched from elsewhere
extra_css: [docs/site.css]

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight: {noclasses: true, pygments_style: default}
  - pymdownx.arithmatex: {generic: true}
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as GitHub's

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            docstring_section_style: list
            # What the scheduler calls is no part of a block's interface.
            filters: ["!^_", "!^(work|general_work|forecast|start|stop)$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
