"""Find the trades between plants: centrally, by ADMM, and by auction."""
