name: test

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

jobs:
  check:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - if: runner.os == 'Windows'
        name: Provide OpenGL
        uses: pyvista/setup-headless-display-action@v4
      - run: python scripts/check.py

  versions:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", packages: lowest }
          - { python: "3.x", packages: newest }
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: python -m scripts.check_versions ${{ matrix.packages }}

  install:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: python -m scripts.check_install
