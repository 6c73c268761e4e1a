"""A node while it streams: a thread that follows a plan frame by frame, and the requests that change the plan."""
