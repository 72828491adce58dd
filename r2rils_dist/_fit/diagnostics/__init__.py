"""What is said about odd values, and what a first look at the values decides."""
