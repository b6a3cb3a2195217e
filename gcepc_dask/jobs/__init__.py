"""What each call does, on the client: it plans, and hands tasks to the cluster."""
