"""The method from end to end, on arrays. The stages and the library both call it."""
