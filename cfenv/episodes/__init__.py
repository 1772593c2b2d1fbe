"""What an episode is: its task, its state, its dynamics and its steps."""
