"""What every other package uses: the array type, errors, flags, labels and timing."""
