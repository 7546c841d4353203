"""Checking and comparing fits."""
