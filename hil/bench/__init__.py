"""The benchmark: speed, latency and memory, measured on the machine that runs it."""
