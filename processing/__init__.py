"""The signal, arrays in and arrays out."""
