"""Our own format: chunks, tiles, the manifest and transactions. See docs/formats.md."""
