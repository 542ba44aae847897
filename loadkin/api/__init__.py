"""The Python API: frames in, frames out. Its public names are those that `loadkin` itself offers."""
