"""Bob, or any other follower: he answers the leader's requests and checks the result himself."""
