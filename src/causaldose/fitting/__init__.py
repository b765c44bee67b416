"""Cross-fitting: the store of regressions, and the nuisances that come from it."""
