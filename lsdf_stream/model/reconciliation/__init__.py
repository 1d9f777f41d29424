"""Holding a feed against its network by Kirchhoff's laws: what to correct, and what to refuse."""

from lsdf_stream.model.reconciliation.verdict import SUBJECTS, Reconciliation, reconcile

__all__ = ["SUBJECTS", "Reconciliation", "reconcile"]
