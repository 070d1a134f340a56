"""Component selection: SNQR (Lin, Bondell, Zhang and Zou 2013), and the default built on it."""
