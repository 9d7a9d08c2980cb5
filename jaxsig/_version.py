"""The version. The build reads it here, so a checkout that is not installed has it too."""

__version__ = "0.1.0"
