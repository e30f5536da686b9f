site_name: bayesemu
# `make docs` gathers the pages here, in the repository's layout, so that links work in both.
docs_dir: build/manual
site_dir: build/site
use_directory_urls: false
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
not_in_nav: /models/
theme: {name: material, font: false}
extra_css: [docs/manual.css]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, tables]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - Home: README.md
  - docs/tutorial.md
  - docs/notebooks.md
  - Get runs: [docs/designs.md, docs/data.md]
  - Build an emulator: [docs/choosing.md, docs/simulators.md, docs/validation.md]
  - Use observations: [docs/observations.md, docs/matching.md, docs/calibration.md, docs/experiments.md]
  - Other questions: [docs/sensitivity.md, docs/propagation.md, docs/engineering.md, docs/studies.md]
  - Take control: [docs/fitting.md, docs/kernels.md, docs/arviz.md, docs/speed.md]
  - Reference: [docs/reference.md, docs/api.md, docs/glossary.md, docs/bibliography.md]
  - Project: [docs/benchmarks.md, docs/ensembles.md, docs/development.md, CHANGELOG.md]
