"""What commands read and write: inputs, atomic outputs, rows, messages and plots."""
