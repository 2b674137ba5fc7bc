"""Turn what was learned into a bundle."""
