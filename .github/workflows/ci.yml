name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    env:
      JAXMM_DATA: .data
    strategy:
      fail-fast: false
      matrix:
        # Python 3.11 gets the oldest JAX that is allowed, and 3.13 the newest.
        python: ["3.11", "3.13"]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - uses: actions/cache@v4
        with:
          path: .data
          key: data-${{ hashFiles('experiments/data/*.toml') }}
      - run: make data
      # Installs ngspice, then runs `make test` and `make slow`.
      - run: .ci/run
