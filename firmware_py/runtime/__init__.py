"""The live process: receiving, reporting, recording and diagnosis."""
