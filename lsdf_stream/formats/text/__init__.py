"""Text as people and programs save it: encodings, times and words for missing values."""
