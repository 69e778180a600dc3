"""The observation matrix R: filter and bin as one linear operator from the sky's pixels to the map's."""
