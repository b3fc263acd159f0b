"""Finding recordings: listing playlists, searching for works, and judging the results."""
