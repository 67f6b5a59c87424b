"""`dgpo audit` measures which tokens decide the reward, and how much of each rule's credit lands on them."""
