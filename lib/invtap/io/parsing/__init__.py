"""What all formats share: text files, numbers, rows of cells, and names of columns."""
