"""Measurements that the docs quote. The package is imported ahead of numpy, as in the service."""

import lsdf_stream  # noqa: F401
