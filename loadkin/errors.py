"""Errors meant for the user. Each message says where, what, and what to do, and is shown without a traceback."""


class LoadkinError(Exception):
    """A fault that the user can mend."""


class SettingsError(LoadkinError):
    """`loadkin.toml`, or an option, holds something that cannot be used."""


class ArgumentError(LoadkinError, ValueError):
    """An argument of the Python API cannot be used."""


class LakeError(LoadkinError):
    """The lake cannot be opened, read or written."""


class DamagedFileError(LakeError):
    """A stored file is missing or is not what was written. A run rebuilds it where it can."""


class DamagedManifestError(LakeError):
    """Neither copy of a manifest can be read. A run rebuilds it from the files."""


class NothingToForecastError(LoadkinError):
    """There are no readings, or none that are recent enough."""


class RefusedFileError(LoadkinError):
    """An input file cannot be read, or could be read in more than one way."""


class ModelFileError(LoadkinError):
    """A saved model cannot be written or read, or does not fit this code."""


class ExchangeError(LoadkinError):
    """A source cannot be fetched, or a delivery does not arrive. The message never holds a password."""


class ComputeError(LoadkinError):
    """The device or the cluster that was asked for is not there."""


class CannotServeError(Exception):
    """The method does not suit this data. The message says why, and `profile` serves in its place."""
