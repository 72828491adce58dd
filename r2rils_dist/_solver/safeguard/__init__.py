"""What takes over when Algorithm 1 makes no headway."""
