"""From a file or a data frame to rows of text."""
