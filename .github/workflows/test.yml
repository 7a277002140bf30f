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
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
      - if: runner.os == 'Windows'
        name: Provide OpenGL
        uses: pyvista/setup-headless-display-action@v5
      - run: python scripts/check.py

  versions:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", packages: lowest }
          - { python: "3.14", packages: newest } # The latest Python is months ahead of its wheels.
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: ${{ matrix.python }}
      - run: python -m scripts.check_versions ${{ matrix.packages }}

  install:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
      - run: python -m scripts.check_install
