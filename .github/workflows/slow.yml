name: Slow tests

on:
  schedule:
    - cron: "17 2 * * 0"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  shard:
    runs-on: ubuntu-latest
    timeout-minutes: 150
    strategy:
      fail-fast: false
      matrix:
        shard: [1, 2, 3, 4, 5, 6, 7, 8]
    env:
      CACHE: slow-${{ matrix.shard }}-${{ github.run_id }}-${{ github.run_attempt }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: actions/cache/restore@v4
        with:
          path: .cache
          key: ${{ env.CACHE }}
          restore-keys: slow-${{ matrix.shard }}-
      # This stops before the job does, so that the next run can resume from what is saved.
      - run: ./run --extra test pytest -m slow --resume --shard ${{ matrix.shard }}/8
        timeout-minutes: 135
      - uses: actions/cache/save@v4
        if: always()
        with:
          path: .cache
          key: ${{ env.CACHE }}
