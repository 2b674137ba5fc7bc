"""How well a profile does on captures: attacks found, delay and false alerts."""
