site_name: gpuops
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks:
  - docs/site_hooks.py
theme:
  name: readthedocs
  navigation_depth: 3
  highlightjs: false # which would be fetched from another server
extra_css: [site.css]
validation:
  anchors: warn
nav:
  - Home: index.md
  - Recipes: recipes.md
  - Pipelines: pipelines.md
  - Operators: operators.md
  - Gallery: gallery.md
  - Conventions: conventions.md
  - Backends: backends.md
  - Batches: batches.md
  - Files: files.md
  - Instruments: instruments.md
  - Measuring: measuring.md
  - LULU: lulu.md
  - Performance: performance.md
  - Migrating: migrating.md
  - Architecture: architecture.md
  - Contributing: CONTRIBUTING.md
