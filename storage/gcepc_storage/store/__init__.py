"""Our own format: chunks, tiles, the manifest and transactions. See docs/store.md."""
