"""Is there a planet, how bright is it, and what could have been seen."""
