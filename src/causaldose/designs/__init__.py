"""Designs that change how the rows are fitted: fixed effects and imputations."""
