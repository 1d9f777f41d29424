"""The mathematics: snapshots, networks, running sums, estimators and factor sets."""
