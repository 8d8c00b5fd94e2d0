"""From beats and rhythm to episodes, a summary and groups of like beats."""
