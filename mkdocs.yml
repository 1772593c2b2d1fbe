site_name: cellfree-env
strict: true
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
theme:
  name: material
  # The site loads nothing from elsewhere.
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [site/extra.css]
plugins: [search]
hooks: [docs/site/pages.py]
markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
validation:
  anchors: warn
  omitted_files: warn
not_in_nav: |
  files/**
nav:
  - Start:
      - Home: index.md
      - Tutorial: files/examples/tutorial.ipynb.md
      - choosing.md
      - recipes.md
      - The model: model.md
      - RL libraries: libraries.md
  - Environments:
      - environment.md
      - traffic.md
      - simple.md
  - Suites:
      - The benchmark: benchmark.md
      - suites/learning-v1.md
      - suites/main-v1.md
      - suites/core-v1.md
      - suites/traffic-v1.md
      - suites/field-v1.md
      - suites/city-v1.md
      - suites/partial-v1.md
      - suites/transfer-v1.md
      - suites/frontier-v2.md
      - suites/pilots-v1.md
      - suites/downlink-v1.md
      - Leaderboard: files/leaderboard/leaderboard.html
      - submitting.md
  - Going further:
      - learning.md
      - datasets.md
      - solvers.md
      - own-solver.md
      - networks.md
      - extending.md
  - API reference:
      - Overview: api.md
      - api/scoring.md
      - api/environments.md
      - api/vectors.md
      - api/training.md
      - api/networks.md
      - api/solvers.md
      - api/rewards.md
      - api/worlds.md
  - About:
      - reproduction.md
      - performance.md
      - architecture.md
      - Contributing: files/CONTRIBUTING.md
