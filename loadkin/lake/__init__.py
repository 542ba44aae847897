"""The lake: storage, manifests, the lock, and how models and forecasts are kept."""
