"""`dgpo from-verl` converts verl's arguments into a configuration."""
