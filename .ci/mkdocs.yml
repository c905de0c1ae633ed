# The manual and the API reference as a website: mkdocs build --config-file .ci/mkdocs.yml
site_name: bms-emulator
docs_dir: ../docs
site_dir: ../build/manual
use_directory_urls: false  # so that the pages open from disk
strict: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the internet

hooks:
  - mkdocs_hooks.py

plugins:
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            preload_modules: [cells]  # bms exports Event, which is defined there
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: index.md
  - Walk-throughs:
      - first-bench.md
      - first-scenario.md
      - first-estimator.md
      - first-c.md
      - first-cell.md
      - emulating.md
      - embedded.md
  - Reference:
      - running.md
      - live.md
      - scenarios.md
      - scripts.md
      - simulation.md
      - benches.md
      - boards.md
      - instruments.md
      - can.md
      - emulating-can.md
      - safety.md
      - protocol.md
      - firmware.md
      - pack.md
      - estimators.md
      - c.md
      - default.md
      - cells.md
      - fitting.md
      - logs.md
      - sweeps.md
      - formats.md
      - architecture.md
  - Measurements:
      - accuracy.md
      - conditions.md
      - speed.md
      - papers.md
  - Python API:
      - api.md
      - api/bms.md
      - api/cells.md
      - api/estimators.md
      - api/estimators.testing.md
      - api/hal.md
      - api/scenarios.md
