"""The ``koopman-h2`` command."""
