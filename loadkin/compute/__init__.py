"""Where work runs: on which device, and on which workers."""
