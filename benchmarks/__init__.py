"""Speed, memory and accuracy beside mthree. Run them with `make bench`."""
