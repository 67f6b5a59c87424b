"""`dgpo doctor` checks the machine and the installation by running the same code that training uses."""
