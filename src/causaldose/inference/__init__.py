"""The engines: nuisance fitting, the test, the band and the diagnostics."""
