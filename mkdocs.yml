site_name: jaxregen
strict: true
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - processes.md
  - own-models.md
  - built-in-models.md
  - estimating.md
  - methods.md
  - more-from-a-run.md
  - tuning.md
  - control.md
  - staffing.md
  - command-line.md
  - logs.md
  - scaling-out.md
  - benchmarks.md
  - reference.md
  - papers.md
  - architecture.md
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            show_if_no_docstring: true
            show_bases: false
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
              # An equinox module takes its fields as arguments, which griffe does not know.
              warn_unknown_params: false
