# Builds a wheel on each platform, and tests it there in a new environment.
name: wheels

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  wheel:
    strategy:
      fail-fast: false
      matrix:
        include:
          - {runner: ubuntu-24.04, platform: manylinux2014_x86_64}
          - {runner: ubuntu-24.04-arm, platform: manylinux2014_aarch64}
          - {runner: macos-15, platform: macosx_11_0_arm64}
          - {runner: windows-2025, platform: win_amd64}
    runs-on: ${{ matrix.runner }}
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: python -m pip wheel --no-deps --wheel-dir dist .
        env:
          BLOCKNORM_PLATFORM: ${{ matrix.platform }}
      # One wheel serves every version of Python, so it is tested under another.
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: python -m pip install dist/*.whl pytest
      - name: Test the wheel, with the source out of the way
        run: |
          rm -r blocknorm
          python -m pytest -q tests/plan tests/factorization tests/stream tests/engine/test_large_structures.py tests/engine/test_generated.py
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.platform }}
          path: dist/*.whl
