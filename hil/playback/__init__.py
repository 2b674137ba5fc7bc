"""Sends captures onto a bench bus."""
