"""Dagster's command `dagster-daemon`, as a module, since the folder of its script need not be on the PATH."""

from importlib.metadata import distribution

if __name__ == "__main__":
    distribution("dagster").entry_points["dagster-daemon"].load()()
