"""Coalition formation: decides which members share energy with each other in the next hour."""
