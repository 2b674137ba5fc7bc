"""What was learned about a vehicle: the profile, its tables, and the model's features."""
