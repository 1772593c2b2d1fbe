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
      - tasks.md
      - room.md
      - Leaderboard: files/leaderboard/leaderboard.html
      - policies.md
      - model.md
  - Environments:
      - environment.md
      - traffic.md
      - simple.md
  - Training:
      - learning.md
      - libraries.md
      - datasets.md
  - A number for a paper:
      - learning-v1.md
      - submitting.md
      - benchmark.md
      - recipes.md
  - Your own:
      - own-solver.md
      - networks.md
      - extending.md
  - Reference:
      - api.md
      - performance.md
      - reproduction.md
      - architecture.md
      - Upgrading: files/CHANGELOG.md
      - Contributing: files/CONTRIBUTING.md
