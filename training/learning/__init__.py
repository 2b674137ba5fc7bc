"""From benign captures to a profile: the forest, the rules, and their calibration."""
