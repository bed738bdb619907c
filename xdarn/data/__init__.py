"""Datasets to matrices and back."""
