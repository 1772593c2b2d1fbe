name: CI
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 40
    env:
      # torch's CPU build is a tenth of the size of the default one.
      PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu
    steps:
      - uses: actions/checkout@v4
        with:
          # The check of the git install clones this checkout.
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          # The last is the default, and `make newest` finds the first.
          python-version: |
            3.14
            3.11
      - run: .ci/run
