"""Objectives: what users write, and the models of them that the solvers use."""
