"""The engine's first stage: a steady clock, frames by ID, and the vehicle's state."""
