"""From maps to bandpowers."""
