"""Running many fits side by side, and resuming them."""
