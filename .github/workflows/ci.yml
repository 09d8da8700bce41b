name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 3 * * 1"

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/run
        env:
          LAGJAX_THOROUGH: ${{ github.event_name != 'pull_request' && '1' || '0' }}

  launches:
    if: github.event_name == 'schedule'
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install -q .
      - name: Install the compiler for a GPU, in JAX's own version
        run: |
          version="$(python -c 'import jax; print(jax.__version__)')"
          pip install -q "jax-cuda12-plugin==$version" "jax-cuda12-pjrt==$version" nvidia-cuda-nvcc-cu12
      - run: python -m experiments.launches >> "$GITHUB_STEP_SUMMARY"
