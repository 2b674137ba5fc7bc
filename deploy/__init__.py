"""Put the runtime and a bundle on a board."""
