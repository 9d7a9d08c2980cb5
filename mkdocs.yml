site_name: jaxsig
site_dir: build/site
use_directory_urls: false  # so that the site opens from disk
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another host
extra_css: [style.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:  # one entry may describe several names
              warn_unknown_params: false
              warn_missing_types: false
            docstring_section_style: list
            extensions: ["docs/hooks.py:SharedEntries"]
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            line_length: 80
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Using it:
      - own-network.md
      - study.md
      - methods.md
      - offsets.md
      - plans.md
      - real-drivers.md
      - results.md
      - delays.md
      - sweeps.md
  - Input:
      - tables.md
      - tntp.md
      - gmns.md
      - utdf.md
      - sumo.md
      - sumo-signals.md
      - demand-estimation.md
  - Research:
      - model.md
      - route-choice.md
      - searches.md
      - differentiating.md
      - extending.md
      - measures.md
  - Measurements:
      - performance.md
      - experiments.md
      - tempe.md
  - Reference:
      - command-line.md
      - api.md
      - glossary.md
      - references.md
  - Development:
      - changelog.md
      - contributing.md
      - architecture.md
