"""Learn a vehicle from benign traffic, evaluate the result, and reproduce the paper."""
