"""The two local models as the policy sees them, and how they follow a growing history."""
