"""The page of `wattpool reproduce`. Each paper's file has the figures that it published."""
