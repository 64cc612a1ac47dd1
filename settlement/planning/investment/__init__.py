"""Joint investment in PV and storage by multi-dwelling buildings (Alonso Pedrero et al., 2024)."""
