"""From the inbox to the source tables."""
