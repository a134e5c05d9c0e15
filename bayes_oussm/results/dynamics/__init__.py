"""What a fit says about who drives whom, how stable the whole is, and what events do."""
