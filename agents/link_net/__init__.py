"""A small graph network on links, UEs and APs, which sets any of a task's choices."""
