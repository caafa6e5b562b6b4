"""The one path from a user's array to the result, for planes and volumes alike."""
