"""The package that `causaldose new-plugin` writes."""
