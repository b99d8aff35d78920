"""Mathematics that knows no point process. Tricks for a device belong in `_runtime`."""
