"""Each paper's experiment, repeated on public data. See README.md in this folder."""
