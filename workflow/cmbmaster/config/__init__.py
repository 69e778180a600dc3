"""The config: its models, its loading and its checks."""
