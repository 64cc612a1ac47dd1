"""Day-ahead trading between virtual power plants, after Yan et al. (2023)."""
