"""The Lomb-Scargle periodogram, and the search for its peaks."""
