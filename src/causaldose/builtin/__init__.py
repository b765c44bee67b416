"""The built-in components. `causaldose.builtin.hooks` registers them as any plugin would."""
