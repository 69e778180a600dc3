"""The checks, figures and page that end a run."""
