"""`general`: one learned precoder for any network, receiver and objective."""
