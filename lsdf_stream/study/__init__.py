"""Simulation, experiments and reports. Imports pandapower only when it is needed."""
