"""What must hold for any input: drawn problems, and hostile values in one signal of a batch."""
