"""One module an asset: read tables, decide what is due, call the core, commit."""
