"""Results for people: as objects, words, HTML and plots."""
