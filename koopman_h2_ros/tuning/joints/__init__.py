"""The tuning of `joints`: smooth moves under soft feedback, then a ladder of gains on the robot."""
