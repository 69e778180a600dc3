"""The experiment of a config, as the objects and arrays that the physics takes."""
